package sim

import (
	"time"

	"github.com/loadgate/loadgate/internal/base/histogram"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// classes is an IntServ router's link, as it sets up HTB: each reservation is
// held to its bucket and then goes, like RSVP, before all the rest.
type classes struct {
	port                 *port
	flows                map[rsvp.Flow]*class
	reserved, bestEffort backlog
	sending              packet
	timer                timer // runs while a packet is being sent
	counters             fifo.Counters
	dropped              uint64
	waits                histogram.Histogram
}

type queued struct {
	packet
	since time.Duration
}

type backlog struct {
	packets []queued
	bytes   units.Size
}

func (b *backlog) push(q queued) {
	b.packets, b.bytes = append(b.packets, q), b.bytes+units.Size(q.size)
}

func (b *backlog) pop() (q queued) {
	q, b.packets = b.packets[0], b.packets[1:]
	b.bytes -= units.Size(q.size)
	return q
}

// class shapes one reservation.
type class struct {
	link   *classes
	bucket rsvp.TokenBucket
	// full is when the bucket will be, if nothing more is sent.
	full    time.Duration
	waiting backlog
	timer   timer
}

func newClasses(p *port) *classes {
	c := &classes{port: p, flows: map[rsvp.Flow]*class{}}
	c.timer.Value = c
	return c
}

// Schedule implements intserv.Scheduler.
func (c *classes) Schedule(want engine.Reservation, have *engine.Reservation) error {
	own := &class{link: c}
	own.timer.Value = own
	if have != nil {
		own = c.flows[have.Flows[0]]
		c.Unschedule(*have)
	}
	own.bucket = want.Bucket
	for _, flow := range want.Flows {
		c.flows[flow] = own
	}
	return nil
}

// Unschedule implements intserv.Scheduler.
func (c *classes) Unschedule(r engine.Reservation) {
	for _, flow := range r.Flows {
		delete(c.flows, flow)
	}
}

func (c *classes) offer(p *packet) {
	c.counters.Arrived++
	into, limit := &c.bestEffort, c.port.Link.Buffer.Size()
	own := c.flows[p.flow]
	if own != nil {
		into, limit = &own.waiting, max(own.bucket.Depth(), 2*stream.MaxPacket)
	} else if p.flow.Protocol == iphdr.RSVP {
		into = &c.reserved
	}
	if into.bytes+units.Size(p.size) > limit {
		c.dropped++
		return
	}
	into.push(queued{*p, c.port.now})
	if own != nil {
		own.fire()
	}
	c.serve()
}

// fire lets go of the packets that the bucket has tokens for.
func (c *class) fire() {
	w, rate := c.link.port.world, c.bucket.Rate()
	w.events.Stop(&c.timer)
	for len(c.waiting.packets) > 0 {
		if allowed := c.full - rate.TimeFor(c.bucket.Depth()); allowed > w.now {
			w.events.Set(&c.timer, allowed)
			break
		}
		q := c.waiting.pop()
		c.full = max(c.full, w.now) + rate.TimeFor(units.Size(q.size))
		c.link.reserved.push(q)
	}
	c.link.serve()
}

// serve starts the next packet, if the link is free.
func (c *classes) serve() {
	from, o := &c.reserved, c.port
	if len(from.packets) == 0 {
		from = &c.bestEffort
	}
	if c.timer.Running() || len(from.packets) == 0 {
		return
	}
	q := from.pop()
	size, wait := units.Size(q.size), o.now-q.since
	c.counters.Carried.Add(size)
	if from == &c.reserved {
		c.counters.Reserved.Add(size)
	}
	c.counters.Waited, c.counters.LongestWait = c.counters.Waited+wait, max(c.counters.LongestWait, wait)
	c.waits.Add(wait)
	c.sending = q.packet
	o.events.Set(&c.timer, o.now+o.Link.Rate.TimeFor(size))
}

// fire ends a packet's transmission.
func (c *classes) fire() {
	sent := c.sending
	c.port.events.Stop(&c.timer)
	c.serve()
	c.port.propagate(&sent, c.port.now, sent.ecn)
}

func (c *classes) Counters() fifo.Counters {
	counters := c.counters
	counters.Drops = map[string]uint64{fifo.Overflow: c.dropped}
	return counters
}

func (c *classes) ResetPeak() { c.counters.LongestWait = 0 }
