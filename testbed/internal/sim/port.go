package sim

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/datapath/held"
	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/units"
)

// packet is a packet on its way.
type packet struct {
	*channel
	sent time.Duration
	size int32
	ecn  ecn.Codepoint
	ttl  uint8
	tcp  tcpFlags
	// rewritten is the bits of the DSCP that gateways have changed.
	rewritten uint8
	// underWay says that its sender has returned, so that whatever receives it may answer at once.
	underWay bool
	seq      int64 // in segments
	// sack is the block of segments that an acknowledgement reports beyond seq, counted from there.
	sack struct{ from, to int32 }
}

// channel is what all packets of one flow have in common.
type channel struct {
	flow rsvp.Flow
	dscp uint8
	dst  *node
	// receive takes the packet at dst. It is nil for RSVP.
	receive func(p *packet)
	// passive says that receive sends nothing, so that it is safe to call from
	// within the sender.
	passive bool

	// hash chooses among equal ways.
	hash uint64

	// A packet with a payload has a channel to itself.
	message     []byte
	routerAlert bool
	isGauge     bool
}

// port is a way out of a node.
type port struct {
	*world
	*scenario.Port
	index int // as an interface of its node
	far   *port
	owner *node
	// A link has one of these, and a wire neither.
	queue   *fifo.Queue
	holding *holding
	classes *classes
	lossRNG *rand.Rand
	// tap, if a test sets it, sees each packet that leaves, and when it has.
	tap func(p packet, left time.Duration, c ecn.Codepoint)

	// Packets arrive in the order they left, so one timer serves them all.
	inFlight []flight // from head on
	head     int
	timer    timer
}

type flight struct {
	packet
	arrival time.Duration
}

func (o *port) init(owner *node, index int) error {
	o.owner, o.index, o.far, o.timer.Value = owner, index, o.ports[o.Peer], o
	if o.Loss > 0 {
		o.lossRNG = o.scenario.Rand("loss " + o.Addr.String())
	}
	if o.Link == nil {
		return nil
	}
	if o.scenario.IsRouter(o.Node) {
		o.classes = newClasses(o)
		return nil
	}
	marker, err := o.Link.NewMarker()
	switch rng := o.scenario.Rand("link " + o.Link.Name); {
	case err != nil:
	case held.Is(marker) || slices.ContainsFunc(o.scenario.Timeline, func(e *scenario.Event) bool { return e.Port == o.Port && e.Unannounced }):
		o.holding = newHolding(o, marker, rng)
	default:
		o.queue = fifo.New(o.Link.Shape(), marker, rng)
	}
	return err
}

func (o *port) send(p *packet) {
	left, codepoint := o.now, p.ecn
	switch {
	case o.queue != nil:
		if p.isGauge {
			o.queue.Fill(o.now, p.message, gauge.PlaceOf(o.Addr, o.index))
		}
		var ok bool
		left, codepoint, ok = o.queue.Offer(o.now, units.Size(p.size), p.ecn, o.scenario.Control.Controls(p.dscp^p.rewritten))
		if !ok {
			return
		}
	case o.holding != nil:
		o.holding.offer(p)
		return
	case o.classes != nil:
		o.classes.offer(p)
		return
	}
	o.propagate(p, left, codepoint)
}

// propagate takes a packet along the cable, from when it has left.
func (o *port) propagate(p *packet, left time.Duration, codepoint ecn.Codepoint) {
	if o.tap != nil {
		o.tap(*p, left, codepoint)
	}
	if o.Loss > 0 && o.lossRNG.Float64() < o.Loss {
		return
	}
	arrival := left + o.Delay
	onlyForwards := o.far.owner.machine == nil
	if arrival == o.now && (p.passive || p.underWay || onlyForwards) && o.head == len(o.inFlight) {
		p.ecn = codepoint
		o.far.owner.arrive(p, o.far) // a wire costs no event
		return
	}
	if o.head == len(o.inFlight) {
		o.events.Set(&o.timer, arrival)
	}
	if len(o.inFlight) == cap(o.inFlight) && o.head >= len(o.inFlight)/2 {
		o.inFlight, o.head = o.inFlight[:copy(o.inFlight, o.inFlight[o.head:])], 0
	}
	o.inFlight = append(o.inFlight, flight{})
	f := &o.inFlight[len(o.inFlight)-1] // filled in place, which is much faster than a literal
	f.packet, f.ecn, f.underWay, f.arrival = *p, codepoint, true, arrival
}

// fire delivers the first packet in flight.
func (o *port) fire() {
	o.far.owner.incoming = o.inFlight[o.head].packet
	o.head++
	if o.head < len(o.inFlight) {
		o.events.Set(&o.timer, o.inFlight[o.head].arrival)
	} else {
		o.events.Stop(&o.timer)
	}
	o.far.owner.arrive(&o.far.owner.incoming, o.far)
}

func (o *port) relink(link aqm.Link, marker aqm.Marker) {
	if o.holding != nil {
		o.holding.Relink(o.now, link, marker)
		o.holding.fire()
	} else {
		o.queue.Relink(link, marker)
	}
}

func (o *port) waits() []uint64 {
	switch {
	case o.classes != nil:
		return slices.Clone(o.classes.waits.Buckets)
	case o.holding != nil:
		return o.holding.Waits()
	}
	return o.queue.Waits()
}

// read returns a link's counters, and starts a new period for its peak.
func (o *port) read() fifo.Counters {
	if o.classes != nil {
		defer o.classes.ResetPeak()
		return o.classes.Counters()
	}
	if o.holding != nil {
		defer o.holding.ResetPeak()
		return o.holding.Counters()
	}
	defer o.queue.ResetPeak()
	return o.queue.Counters(o.now)
}
