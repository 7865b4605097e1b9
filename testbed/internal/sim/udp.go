package sim

import (
	"time"

	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/internal/traffic"
	"github.com/loadgate/loadgate/units"
)

func (n *node) Open(class *scenario.Traffic, flow rsvp.Flow, answer func(time.Duration, []byte)) (traffic.Outlet, error) {
	reception := traffic.NewReception(class, flow.Src)
	c := n.newChannel(class, flow, func(p *packet) {
		p.dst.host.Deliver(reception, p.sent, n.now, units.Size(p.size), p.ecn)
		if !p.passive {
			p.dst.rearm()
		}
	})
	c.passive = !class.Termination.ByMarks()
	_, codepoint := class.Marking()
	o := &outlet{node: n, template: packet{channel: c, ecn: codepoint, ttl: dataTTL}}
	if answer == nil {
		return o, nil
	}
	back := n.newChannel(class, rsvp.Flow{Src: flow.Dst, Dst: flow.Src, Protocol: flow.Protocol}, func(p *packet) {
		c := p.channel
		answer(n.now, p.message)
		n.recycle(c)
		n.rearm()
	})
	o.receivePayload = func(p *packet) {
		defer n.recycle(p.channel)
		if echo := p.dst.host.DeliverDatagram(class, flow.Src, n.now, p.message, units.Size(p.size), p.ecn); echo != nil {
			far := p.dst
			far.outgoing = packet{channel: n.carrying(back, echo, back.receive), size: int32(stream.Headers(flow.Src.Addr())) + int32(len(echo)), ttl: dataTTL}
			far.emit(&far.outgoing)
		}
	}
	return o, nil
}

// carrying returns a copy of a channel for one packet with a payload. Its receiver recycles it.
func (w *world) carrying(c *channel, payload []byte, receive func(*packet)) *channel {
	if len(w.spare) == 0 {
		w.recycle(&channel{})
	}
	own := w.spare[len(w.spare)-1]
	w.spare = w.spare[:len(w.spare)-1]
	message := own.message[:0]
	message = append(message, payload...)
	*own = *c
	own.message, own.receive, own.passive = message, receive, false
	return own
}

func (w *world) recycle(c *channel) { w.spare = append(w.spare, c) }

type outlet struct {
	node           *node
	template       packet
	receivePayload func(*packet)
}

func (o *outlet) Send(_ time.Duration, size units.Size) time.Duration {
	n := o.node
	n.outgoing = o.template
	n.outgoing.sent, n.outgoing.size = n.now, int32(size)
	n.emit(&n.outgoing)
	return n.now
}

func (o *outlet) SendPayload(_ time.Duration, payload []byte, size units.Size) {
	n := o.node
	n.outgoing = o.template
	n.outgoing.channel, n.outgoing.sent, n.outgoing.size = n.carrying(o.template.channel, payload, o.receivePayload), n.now, int32(size)
	n.emit(&n.outgoing)
}

// Room is none beyond what must be said. Padding is zeros, and so is its parity.
func (*outlet) Room(units.Size) int  { return 0 }
func (o *outlet) Now() time.Duration { return o.node.now }
func (*outlet) Close()               {}
