package pcn

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// Method is a rule for ending flows that have been admitted.
type Method string

// The methods. The last three are marked flow termination.
const (
	None         Method = "none"
	MeasuredRate Method = "mrt"       // the ingress ends as much as the egress has found too much
	FirstMark    Method = "mfr"       // a flow ends at its first mark; the meter must reduce their frequency
	PerFlow      Method = "flow"      // when it has used up a credit of its own
	PerAggregate Method = "aggregate" // one ends whenever its aggregate has used up a credit
)

// ByMarks reports whether the method needs to hear of every excess-marked packet.
func (m Method) ByMarks() bool { return m == FirstMark || m == PerFlow || m == PerAggregate }

// Order says which flows to end first, among those of the lowest priority.
type Order string

// The orders.
const (
	AnyOrder   Order = "any"
	LargeFirst Order = "large-first"
	SmallFirst Order = "small-first"
)

// Pace is how fast marked flow termination goes. It must be the same throughout a domain.
type Pace struct {
	// Aggressiveness is the paper's alpha. Above 1, too many flows are ended.
	Aggressiveness float64 `toml:"aggressiveness"`
	// TerminationDelay is how long a flow goes on after the mark that ends it.
	TerminationDelay time.Duration `toml:"termination_delay"`
}

// DefaultPace is the paper's for a national network.
var DefaultPace = Pace{Aggressiveness: 1, TerminationDelay: 200 * time.Millisecond}

// Validate returns an error that names the bad key.
func (p Pace) Validate() error {
	return cmp.Or(
		setting.Between("aggressiveness", p.Aggressiveness, 0.01, 100),
		setting.Between("termination_delay", p.TerminationDelay, time.Millisecond, 10*time.Second),
	)
}

// Flow is what termination knows of one.
type Flow struct {
	rsvp.Flow
	Rate units.Rate
	// A flow of Priority n is treated with 1/(n+1) of the aggressiveness (§5.2.4).
	Priority uint16
}

// credit is sigma: the marked bytes that ending f makes up for (Eq. 4 and 7).
func (p Pace) credit(f Flow) float64 {
	return 2 * p.TerminationDelay.Seconds() * f.Rate.BytesPerSecond() * (1 + float64(f.Priority)) / p.Aggressiveness
}

// before orders flows by which to end first.
func (o Order) before(a, b Flow) int {
	return cmp.Or(cmp.Compare(a.Priority, b.Priority), map[Order]int{SmallFirst: 1, LargeFirst: -1}[o]*cmp.Compare(a.Rate, b.Rate))
}

// Terminator is marked flow termination for the flows from one ingress, or for
// those of one receiver. Set its exported fields before the first mark.
type Terminator struct {
	Method Method
	Order  Order
	Pace
	Rand *rand.Rand
	// MeanRate, if set, returns the E[R] of an aggregate's first credit (§5.3.2).
	// Otherwise the rate of its first marked flow stands in.
	MeanRate func() units.Rate

	flows map[rsvp.Flow]*marked
	// Each priority is an aggregate of its own (§5.3.5).
	aggregates map[uint16]*aggregate
}

type marked struct {
	Flow
	credit float64
	last   time.Duration
	ended  bool
}

type aggregate struct {
	credit float64
	recent []*marked
}

// recentFor is how many termination delays a mark keeps a flow open to being
// chosen in another's place. After that it may be on another path.
const recentFor = 25

// Mark takes an excess-marked packet of f, and returns the flow to end, if there is one.
func (t *Terminator) Mark(now time.Duration, f Flow, size units.Size) (victim rsvp.Flow, end bool) {
	m := t.flows[f.Flow]
	if m == nil {
		if t.flows == nil {
			t.flows, t.aggregates = map[rsvp.Flow]*marked{}, map[uint16]*aggregate{}
		}
		m = &marked{Flow: f, credit: float64(f.Priority), last: -1}
		t.flows[f.Flow] = m
		if t.Method == PerFlow {
			m.credit = t.credit(f) * t.Rand.ExpFloat64() // Eq. 6
		}
	}
	switch {
	case t.Method == PerAggregate:
		m = t.debit(now, m, size)
	case m.credit > 0 && t.Method == FirstMark:
		m.credit--
		return victim, false
	case m.credit > 0:
		m.credit -= float64(size)
		return victim, false
	}
	if m == nil || m.ended {
		return victim, false
	}
	m.ended = true
	return m.Flow.Flow, true
}

// debit returns the flow to end, if any. A packet of a flow that is on its way
// out counts like any other, and may spend a turn on that flow again.
func (t *Terminator) debit(now time.Duration, m *marked, size units.Size) (victim *marked) {
	a := t.aggregates[m.Priority]
	if a == nil {
		typical := m.Flow
		if t.MeanRate != nil {
			typical.Rate = t.MeanRate()
		}
		a = &aggregate{credit: t.credit(typical) * t.Rand.ExpFloat64()}
		t.aggregates[m.Priority] = a
	}
	if m.last < 0 && t.Order != AnyOrder {
		a.recent = append(a.recent, m)
	}
	m.last = now
	if a.credit <= 0 {
		victim = t.choose(now, a, m)
		a.credit += t.credit(victim.Flow)
	}
	a.credit -= float64(size)
	return victim
}

func (t *Terminator) choose(now time.Duration, a *aggregate, hit *marked) *marked {
	a.recent = slices.DeleteFunc(a.recent, func(m *marked) bool {
		stale := now-m.last > recentFor*t.TerminationDelay
		if stale {
			m.last = -1
		}
		return stale || m.ended
	})
	if len(a.recent) == 0 {
		return hit
	}
	return slices.MinFunc(a.recent, func(x, y *marked) int { return cmp.Or(t.Order.before(x.Flow, y.Flow), cmp.Compare(y.last, x.last)) })
}

// Forget is for a flow that has gone.
func (t *Terminator) Forget(flow rsvp.Flow) {
	if m := t.flows[flow]; m != nil {
		m.ended = true
		delete(t.flows, flow)
		if a := t.aggregates[m.Priority]; a != nil {
			a.recent = slices.DeleteFunc(a.recent, func(other *marked) bool { return other == m })
		}
	}
}
