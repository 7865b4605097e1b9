package sim

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/datapath/held"
	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/units"
)

// holding is a link that cannot tell a packet's time of leaving when it comes.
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
	if p.isGauge {
		h.Fill(h.port.now, p.message, gauge.PlaceOf(h.port.Addr, h.port.index))
	}
	h.Offer(h.port.now, seen, p.flow, *p)
	h.port.events.Set(&h.timer, h.Deadline())
}

func (h *holding) fire() {
	h.Advance(h.port.now)
	h.port.events.Set(&h.timer, h.Deadline())
}

// Send implements held.Exit.
func (h *holding) Send(p packet, mark ecn.Codepoint, left time.Duration) {
	// It must arrive by an event, since what it causes may come back to this queue.
	h.port.propagate(&p, max(left, h.port.now+1), cmp.Or(mark, p.ecn))
}

// Discard implements held.Exit.
func (*holding) Discard(packet) {}
