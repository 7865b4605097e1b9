package pcn

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

func init() {
	aqm.Register("threshold", func(aqm.Link) aqm.Marker { return &Threshold{} })
	aqm.Register("ramp", func(aqm.Link) aqm.Marker {
		return &Threshold{ThresholdMeter: ThresholdMeter{RampFrom: new(units.Size)}}
	})
	aqm.Register("excess", func(aqm.Link) aqm.Marker { return &Excess{ExcessMeter: newExcessMeter()} })
	aqm.Register("pcn", func(aqm.Link) aqm.Marker { return &Both{ExcessMeter: newExcessMeter()} })
}

// Victims are the packets to lose first when the buffer runs out.
type Victims string

// The choices, by whether a packet is excess-marked when it joins the queue.
const (
	Marked   Victims = "marked" // as RFC 5670 §2.2 asks
	Unmarked Victims = "unmarked"
	Neither  Victims = "neither"
)

// Dropping is the part of a marker that prefers some packets. Those that are
// not PCN, and the Victims, may not use the last eighth of the buffer.
type Dropping struct {
	Drop  Victims `toml:"drop"`
	limit units.Size
}

func (d *Dropping) init(link aqm.Link) error {
	d.Drop, d.limit = cmp.Or(d.Drop, Marked), link.Buffer-link.Buffer/8
	return setting.OneOf("drop", d.Drop, Marked, Unmarked, Neither)
}

// Limit returns how much of the buffer is open to all.
func (d *Dropping) Limit() units.Size { return d.limit }

// arrive runs the meters, of which either may be nil. It allows only the
// transitions of RFC 6660 §5.2.
func (d *Dropping) arrive(now time.Duration, p aqm.Packet, q aqm.Queue, rng *rand.Rand, threshold *ThresholdMeter, excess *ExcessMeter) (v aqm.Verdict) {
	if p.ECN.Capable() {
		if threshold != nil && threshold.meter(now, p.Size, rng) && p.ECN == NotMarked {
			v = aqm.Verdict{Action: aqm.Warn, Reason: "threshold"}
		}
		if excess != nil && excess.meter(now, p.Size, p.ECN == ExcessMarked) {
			v = aqm.Verdict{Action: aqm.Mark, Reason: "excess"}
		}
	}
	marked := v.Action == aqm.Mark || p.ECN == ExcessMarked
	victim := !p.ECN.Capable() || marked == (d.Drop == Marked)
	if d.Drop != Neither && victim && q.Bytes > 0 && q.Bytes+p.Size > d.limit {
		return aqm.Verdict{Action: aqm.Drop, Reason: "preference"}
	}
	return v
}

// Threshold is the marker with a ThresholdMeter alone.
type Threshold struct {
	ThresholdMeter
	Dropping
}

// Init implements aqm.Marker.
func (m *Threshold) Init(link aqm.Link) error {
	return cmp.Or(m.ThresholdMeter.init(link), m.Dropping.init(link))
}

// Arrive implements aqm.Marker.
func (m *Threshold) Arrive(now time.Duration, p aqm.Packet, q aqm.Queue, rng *rand.Rand) aqm.Verdict {
	return m.arrive(now, p, q, rng, &m.ThresholdMeter, nil)
}

// Excess is the marker with an ExcessMeter alone.
type Excess struct {
	// Admissible may stand for Supportable, as it does with single marking (RFC 6662).
	Admissible units.Rate `toml:"admissible,omitzero"`
	ExcessMeter
	Dropping
}

// Init implements aqm.Marker.
func (m *Excess) Init(link aqm.Link) error {
	m.Supportable = cmp.Or(m.Supportable, m.Admissible)
	return cmp.Or(
		setting.Require(m.Admissible == 0 || m.Admissible == m.Supportable, "admissible", "and supportable name this meter's one rate; give only one, or use scheme = \"pcn\""),
		m.ExcessMeter.init(link), m.Dropping.init(link))
}

// Arrive implements aqm.Marker.
func (m *Excess) Arrive(now time.Duration, p aqm.Packet, q aqm.Queue, rng *rand.Rand) aqm.Verdict {
	return m.arrive(now, p, q, rng, nil, &m.ExcessMeter)
}

// Both is the marker with both meters.
type Both struct {
	ThresholdMeter
	ExcessMeter
	Dropping
}

// Init implements aqm.Marker.
func (m *Both) Init(link aqm.Link) error {
	if err := m.ExcessMeter.init(link); err != nil {
		return err
	}
	m.Admissible = cmp.Or(m.Admissible, m.Supportable*3/4)
	return cmp.Or(m.ThresholdMeter.init(link), m.Dropping.init(link),
		setting.Require(m.Admissible <= m.Supportable, "admissible", "is %v; it must not be above supportable (%v)", m.Admissible, m.Supportable))
}

// Arrive implements aqm.Marker.
func (m *Both) Arrive(now time.Duration, p aqm.Packet, q aqm.Queue, rng *rand.Rand) aqm.Verdict {
	return m.arrive(now, p, q, rng, &m.ThresholdMeter, &m.ExcessMeter)
}
