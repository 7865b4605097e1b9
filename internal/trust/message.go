package trust

import (
	"net/netip"

	"github.com/loadgate/loadgate/rsvp"
)

// message is what the boundary goes by. Of two objects of a class it takes the last, as the engine does.
type message struct {
	kind rsvp.Type
	// spoken says that the engine would act on it, and not just relay it.
	spoken  bool
	session rsvp.Session
	sender  netip.AddrPort
	confirm netip.Addr
	fault   rsvp.Fault
	// hops differ if it names two.
	hop, firstHop netip.Addr
}

func read(from *rsvp.Message) message {
	m := message{kind: from.Type}
	for _, object := range from.Objects {
		switch o := object.(type) {
		case rsvp.Session:
			m.session = rsvp.Session{Dst: o.Dst, Protocol: o.Protocol}
		case rsvp.Hop:
			m.hop = o.Addr
			if !m.firstHop.IsValid() {
				m.firstHop = o.Addr
			}
		case rsvp.SenderTemplate:
			m.sender = o.Src
		case rsvp.ResvConfirm:
			m.confirm = o.Receiver
		case rsvp.ErrorSpec:
			m.fault = o.Fault
		}
	}
	switch m.kind {
	case rsvp.Path, rsvp.PathTear, rsvp.PathErr, rsvp.Resv, rsvp.ResvTear, rsvp.ResvErr, rsvp.ResvConf, rsvp.Ack, rsvp.Srefresh:
		m.spoken = m.session.Dst.IsValid() || !from.Foreign()
	}
	return m
}

// maxStored is the most that one message from a host may leave here. It has room for a certificate.
const maxStored = 8 << 10

// storedSize is about the memory of the objects that the engine keeps, and passes on.
func storedSize(objects []rsvp.Object) (size int) {
	const overhead = 48
	for _, object := range objects {
		switch o := object.(type) {
		case rsvp.Opaque:
			size += overhead + len(o.Body)
		case rsvp.Room:
			size += 2 * overhead
		case rsvp.Scope:
			size += 24 * len(o)
		case rsvp.Adspec:
			for _, fragment := range o {
				size += overhead
				for _, parameter := range fragment.Parameters {
					size += overhead + 4*len(parameter.Words)
				}
			}
		}
	}
	return size
}

// isReduction reports whether an object is one of RFC 2961.
func isReduction(o rsvp.Object) bool {
	class := o.Kind().Class
	return class == rsvp.ClassMessageID || class == rsvp.ClassMessageAck || class == rsvp.ClassMessageList
}
