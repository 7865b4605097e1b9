package fifo

import (
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/internal/gauge"
)

// Gate is a link's marker, with what a load-based one keeps for gauges.
type Gate struct {
	link   aqm.Link
	marker aqm.Marker
	// lbm is the marker if that is load-based. Only such a link fills in gauges.
	lbm   *dqm.LBM
	meter gauge.Meter
}

// Set gives it a link and a marker. The meter goes on.
func (g *Gate) Set(link aqm.Link, marker aqm.Marker) {
	g.link, g.marker = link, marker
	g.lbm, _ = marker.(*dqm.LBM)
}

// Fill writes the link's room into a gauge that is about to be offered, and reports whether it has.
func (g *Gate) Fill(now time.Duration, payload []byte, place gauge.Place) bool {
	reading, ok := gauge.Parse(payload)
	if !ok || g.lbm == nil {
		return false
	}
	g.meter.Read(now, &reading, place, g.link, g.lbm)
	reading.Append(payload[:0])
	return true
}

// Judge asks the marker. It returns Mark only for a packet that can be marked.
func (g *Gate) Judge(now time.Duration, p aqm.Packet, q aqm.Queue, rng *rand.Rand) aqm.Verdict {
	if g.lbm != nil && p.ECN.Capable() {
		g.meter.Count(now, p.Size)
	}
	verdict := g.marker.Arrive(now, p, q, rng)
	switch {
	case p.ECN.Capable() || verdict.Action == aqm.Drop:
	case verdict.Action == aqm.Mark:
		verdict.Action = aqm.Drop
	case g.lbm != nil && g.meter.Guards(now) && q.Bytes > 0 && q.Bytes+p.Size > gauge.BestEffortLimit(g.link, g.lbm):
		return aqm.Verdict{Action: aqm.Drop, Reason: "forced"} // it would take room that is kept for reserved packets
	}
	return verdict
}
