package sim

import (
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/datapath/held"
	"github.com/loadgate/loadgate/units"
)

// holding is a link whose scheme keeps the packets itself.
type holding struct {
	*held.Queue[packet]
	port  *port
	timer timer
}

func newHolding(o *port, marker aqm.Marker, rng *rand.Rand) *holding {
	h := &holding{port: o}
	h.Queue, h.timer.Value = held.New[packet](o.Link.Shape(), marker, rng, h), h
	return h
}

func (h *holding) offer(p *packet) {
	seen := aqm.Packet{Size: units.Size(p.size)}
	if h.port.scenario.Control.Controls(p.dscp ^ p.rewritten) {
		seen.ECN = p.ecn
	}
	h.Offer(h.port.now, seen, p.flow, *p)
	h.port.events.Set(&h.timer, h.Deadline())
}

func (h *holding) fire() {
	h.Advance(h.port.now)
	h.port.events.Set(&h.timer, h.Deadline())
}

// Send implements held.Exit.
func (h *holding) Send(p packet, marked bool, left time.Duration) {
	if marked {
		p.ecn = ecn.CE
	}
	// It must arrive by an event, since what it causes may come back to this queue.
	h.port.propagate(&p, max(left, h.port.now+1), p.ecn)
}

// Discard implements held.Exit.
func (*holding) Discard(packet) {}
