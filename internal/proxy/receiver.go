package proxy

import (
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// hearAsReceiver reports whether a message is for a receiver that is answered for. That takes no
// state, since each Path that the node sends, as a refresh too, brings its Resv (RFC 5946 §3.1).
func (p *Proxy) hearAsReceiver(packet *engine.Packet) bool {
	m, flow := packet.Message, flowOf(packet.Message)
	receiver := flow.Dst.Addr()
	if packet.Dst != receiver || packet.Via.IsLoopback() || !within(p.receivers, receiver) {
		return false
	}
	node, _ := rsvp.Find[rsvp.Hop](m)
	head := []rsvp.Object{flow.Session(), rsvp.Hop{Addr: receiver, LIH: node.LIH}}
	switch m.Type {
	case rsvp.Path:
		period, _ := rsvp.Find[rsvp.TimeValues](m)
		adspec, _ := rsvp.Find[rsvp.Adspec](m)
		flowspec := rsvp.Flowspec{Service: rsvp.ControlledLoad, TokenBucket: adspec.Fit(p.TspecOf(flow))}
		p.say(rsvp.Resv, receiver, node.Addr, packet.Interface, append(head, period, rsvp.FixedFilter, flowspec, rsvp.FilterSpec{Src: flow.Src})...)
	case rsvp.ResvErr:
		spec, _ := rsvp.Find[rsvp.ErrorSpec](m)
		if spec.Passing() || spec.Fault.Informational() {
			break
		}
		news := []rsvp.Object{flow.Session(), spec}
		if room, said := rsvp.Find[rsvp.Room](m); said {
			news = append(news, room)
		}
		// Only a receiver hears of a refusal, so the sender must be told.
		p.say(rsvp.PathErr, receiver, node.Addr, packet.Interface, append(news, rsvp.SenderTemplate{Src: flow.Src})...)
		if spec.Flags&rsvp.InPlace == 0 {
			p.say(rsvp.ResvTear, receiver, node.Addr, packet.Interface, append(head, rsvp.FixedFilter, rsvp.FilterSpec{Src: flow.Src})...)
		}
	case rsvp.PathTear:
	default:
		return false
	}
	return true
}
