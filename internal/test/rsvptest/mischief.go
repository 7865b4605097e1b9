package rsvptest

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// Mischief draws well-formed messages of every type, for a host that knows all about its victim.
type Mischief struct {
	*rand.Rand
	// Self is the host's address, and Others are those of all other nodes.
	Self   netip.Addr
	Others []netip.Addr
	Victim rsvp.Flow
	// Handles are the logical interface handles in use, and Epochs those of RFC 2961.
	Handles, Epochs []uint32
}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// Addr returns its own address or another's.
func (m *Mischief) Addr() netip.Addr { return oneOf(m.Rand, m.Self, oneOf(m.Rand, m.Others...)) }

func (m *Mischief) endpoint(victims netip.AddrPort) netip.AddrPort {
	port := oneOf(m.Rand, victims.Port(), 0, uint16(1+m.IntN(200)))
	return oneOf(m.Rand, victims, victims, netip.AddrPortFrom(victims.Addr(), port), netip.AddrPortFrom(m.Addr(), port))
}

var faults = []rsvp.Fault{
	rsvp.ErrBandwidth, rsvp.ErrTerminated, rsvp.ErrNotAllowed, {Code: rsvp.CodeNoPath}, {Code: rsvp.CodeUnknownClass, Value: uint16(rsvp.ClassMessageID)<<8 | 1},
}

// Message returns the next, and the session that it is about.
func (m *Mischief) Message() (*rsvp.Message, rsvp.Session) {
	r := m.Rand
	kind := oneOf(r, rsvp.Path, rsvp.Path, rsvp.Resv, rsvp.PathErr, rsvp.ResvErr, rsvp.PathTear, rsvp.ResvTear, rsvp.ResvConf,
		rsvp.Ack, rsvp.Srefresh, rsvp.Load, rsvp.Bundle, rsvp.IntegrityChallenge, 99)
	message := &rsvp.Message{Type: kind, Flags: oneOf[uint8](r, 0, rsvp.ReducesRefresh), SendTTL: oneOf[uint8](r, 64, 64, 200)}
	session := rsvp.Session{Dst: m.endpoint(m.Victim.Dst), Protocol: oneOf(r, m.Victim.Protocol, m.Victim.Protocol, m.Victim.Protocol, 46, 50)}
	if kind == rsvp.Bundle {
		for len(message.Parts) < 3 {
			if part, _ := m.Message(); part.Type != rsvp.Bundle {
				message.Parts = append(message.Parts, part)
			}
		}
		return message, session
	}
	sender, bucket := m.endpoint(m.Victim.Src), Bucket(oneOf(r, 8*units.Kbit, units.Gbit))
	hop := m.Addr()
	if r.IntN(5) == 0 { // about a flow of its own, which nothing but a budget limits
		own := netip.AddrPortFrom(m.Self, uint16(1+m.IntN(200)))
		hop = m.Self
		if kind == rsvp.Resv {
			session.Dst = own
		} else {
			sender = own
		}
	}
	id := func() rsvp.ID {
		return rsvp.ID{Epoch: oneOf(r, m.Epochs...), Number: oneOf(r, uint32(r.IntN(8)), uint32(r.IntN(300)), 1<<30)}
	}
	perhaps := func(percent int, objects ...rsvp.Object) {
		if r.IntN(100) < percent {
			message.Objects = append(message.Objects, objects...)
		}
	}
	perhaps(30, rsvp.MessageAck{ID: id(), Negative: r.IntN(2) == 0})
	perhaps(50, rsvp.MessageID{ID: id(), AckDesired: true})
	perhaps(20, rsvp.MessageList{Epoch: id().Epoch, Numbers: []uint32{id().Number, id().Number}})
	perhaps(3, rsvp.Opaque{Class: rsvp.ClassSession, CType: 7, Body: make([]byte, 12)})
	perhaps(95, session)
	perhaps(85, rsvp.Hop{Addr: hop, LIH: oneOf(r, m.Handles...)})
	perhaps(5, rsvp.Hop{Addr: m.Addr(), LIH: oneOf(r, m.Handles...)})
	perhaps(100, rsvp.TimeValues{Refresh: oneOf(r, time.Millisecond, 30*time.Second, 1000*time.Hour)},
		rsvp.ErrorSpec{Node: m.Addr(), Fault: oneOf(r, faults...)}, rsvp.ResvConfirm{Receiver: oneOf(r, session.Dst.Addr(), m.Addr())})
	perhaps(30, rsvp.LoadReport{Enterprise: rsvp.ExampleEnterprise, Packets: 1000, Marks: 1000, Bytes: 1, Interval: 1, Hops: 9})
	perhaps(20, rsvp.Opaque{Class: 200, CType: 1, Body: make([]byte, oneOf(r, 4, 300))})
	perhaps(100, rsvp.SenderTemplate{Src: sender}, rsvp.SenderTspec{TokenBucket: bucket},
		oneOf(r, rsvp.FixedFilter, rsvp.FixedFilter, rsvp.SharedExplicit, rsvp.WildcardFilter), rsvp.Flowspec{Service: rsvp.ControlledLoad, TokenBucket: bucket})
	perhaps(90, rsvp.FilterSpec{Src: sender})
	return message, session
}
