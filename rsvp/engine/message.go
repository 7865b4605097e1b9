package engine

import (
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// message is a received packet with its objects sorted by purpose.
type message struct {
	Packet
	present classSet

	session     rsvp.Session
	hop         rsvp.Hop
	refresh     time.Duration
	sender      netip.AddrPort
	tspec       rsvp.TokenBucket
	style       rsvp.Style
	descriptors []descriptor
	confirm     netip.Addr
	errorSpec   rsvp.ErrorSpec
	carried     []rsvp.Object

	// fault is why the message must be rejected (RFC 2205 §3.10), if it must.
	fault rsvp.Fault
}

// descriptor is a filter with the flowspec that applies to it, if any.
type descriptor struct {
	flowspec rsvp.Object
	sender   netip.AddrPort
}

// classSet holds classes below 32.
type classSet uint32

func setOf(classes ...rsvp.Class) (set classSet) {
	for _, c := range classes {
		set |= 1 << c
	}
	return set
}

func (m *message) has(c rsvp.Class) bool { return m.present&setOf(c) != 0 }
func (m *message) rejected() bool        { return m.fault != rsvp.Fault{} }
func (m *message) flow() rsvp.Flow       { return m.session.From(m.sender) }

func sortObjects(p Packet) message {
	m := message{Packet: p}
	var flowspec rsvp.Object // an omitted one repeats the last (§3.1.4)
	for _, object := range p.Message.Objects {
		class := object.Kind().Class
		m.present |= setOf(class)
		if class == rsvp.ClassFlowspec {
			flowspec = object
		}
		switch o := object.(type) {
		case rsvp.Session:
			m.session = rsvp.Session{Dst: o.Dst, Protocol: o.Protocol}
		case rsvp.Hop:
			m.hop = o
		case rsvp.TimeValues:
			m.refresh = o.Refresh
		case rsvp.SenderTemplate:
			m.sender = o.Src
		case rsvp.SenderTspec:
			m.tspec = o.TokenBucket
		case rsvp.Style:
			m.style = o
		case rsvp.FilterSpec:
			m.descriptors = append(m.descriptors, descriptor{flowspec, o.Src})
		case rsvp.ResvConfirm:
			m.confirm = o.Receiver
		case rsvp.ErrorSpec:
			m.errorSpec = o
		case rsvp.Adspec:
			m.carried = append(m.carried, o)
		case rsvp.Opaque:
			m.sortOpaque(object, o.Kind())
		}
	}
	return m
}

// sortOpaque applies RFC 2205 §3.10.
func (m *message) sortOpaque(object rsvp.Object, kind rsvp.Kind) {
	value := uint16(kind.Class)<<8 | uint16(kind.CType)
	switch class := kind.Class; {
	case class >= 192, class == rsvp.ClassPolicyData:
		m.carried = append(m.carried, object)
	case class >= 128, class == rsvp.ClassNull, class == rsvp.ClassIntegrity:
	case kind == rsvp.Flowspec{}.Kind(): // judged with its descriptor
	case kind == rsvp.SenderTspec{}.Kind():
		m.fault = rsvp.ErrBadTspec
	case kind == rsvp.Adspec{}.Kind():
		m.fault = rsvp.ErrBadAdspec
	case class.Known():
		m.fault = rsvp.Fault{Code: rsvp.CodeUnknownCType, Value: value}
	default:
		m.fault = rsvp.Fault{Code: rsvp.CodeUnknownClass, Value: value}
	}
}

// required lists the objects that each type must have (§3.1.3 to §3.1.9).
var required = map[rsvp.Type]classSet{
	rsvp.Path:     setOf(rsvp.ClassHop, rsvp.ClassTimeValues, rsvp.ClassSenderTemplate, rsvp.ClassSenderTspec),
	rsvp.PathTear: setOf(rsvp.ClassHop, rsvp.ClassSenderTemplate),
	rsvp.PathErr:  setOf(rsvp.ClassErrorSpec, rsvp.ClassSenderTemplate),
	rsvp.Resv:     setOf(rsvp.ClassHop, rsvp.ClassTimeValues, rsvp.ClassStyle),
	rsvp.ResvTear: setOf(rsvp.ClassHop, rsvp.ClassStyle),
	rsvp.ResvErr:  setOf(rsvp.ClassHop, rsvp.ClassErrorSpec, rsvp.ClassStyle),
	rsvp.ResvConf: setOf(rsvp.ClassErrorSpec, rsvp.ClassResvConfirm, rsvp.ClassStyle),
}

// foreign reports whether the message is of a kind that this engine does not
// speak, such as RSVP-TE.
func (m *message) foreign() bool {
	return required[m.Message.Type] == 0 || m.has(rsvp.ClassSession) && !m.session.Dst.IsValid()
}

// complete reports whether the message can be acted on, or at least answered.
func (m *message) complete() bool {
	need := required[m.Message.Type]
	switch {
	case m.present&need != need:
	case !unicast(m.session.Dst.Addr()) || m.session.Protocol == 0:
	case m.has(rsvp.ClassHop) && !unicast(m.hop.Addr):
	case m.has(rsvp.ClassTimeValues) && m.refresh == 0:
	default:
		// Only a Path or a Resv is answered with an error.
		return !m.rejected() || m.Message.Type == rsvp.Path || m.Message.Type == rsvp.Resv
	}
	return false
}

func unicast(a netip.Addr) bool {
	return a.IsGlobalUnicast() || a.IsLoopback() || a.IsLinkLocalUnicast()
}

// objectsOf returns the message's objects of the given classes, in their order.
func (m *message) objectsOf(classes ...rsvp.Class) (objects []rsvp.Object) {
	set := setOf(classes...)
	for _, o := range m.Message.Objects {
		if set&setOf(o.Kind().Class) != 0 {
			objects = append(objects, o)
		}
	}
	return objects
}
