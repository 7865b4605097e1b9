package pcn

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

var link = aqm.Link{Rate: 100 * units.Mbit, Buffer: 64 * units.KB}

// share offers 16 Mbit/s in packets of 200 bytes for ten seconds, and returns how many get each verdict.
func share(t *testing.T, m aqm.Marker, c ecn.Codepoint, q aqm.Queue) map[aqm.Action]float64 {
	if err := m.Init(link); err != nil {
		t.Fatal(err)
	}
	const packets = 100_000
	shares, rng := map[aqm.Action]float64{}, rand.New(rand.NewPCG(1, 1))
	for i := range packets {
		shares[m.Arrive(time.Duration(i)*100*time.Microsecond, aqm.Packet{Size: 200, ECN: c}, q, rng).Action] += 1.0 / packets
	}
	return shares
}

func TestMeters(t *testing.T) {
	excess := func(r Reduction) ExcessMeter {
		m := newExcessMeter()
		m.Supportable, m.Reduction = 8*units.Mbit, r
		return m
	}
	both := func(drop Victims) *Both {
		return &Both{ExcessMeter: excess(NoReduction), Dropping: Dropping{Drop: drop}}
	}
	full := aqm.Queue{Bytes: 60 * units.KB}
	for name, c := range map[string]struct {
		aqm.Marker
		ecn.Codepoint
		aqm.Queue
		warn, mark, drop float64
	}{
		"below the admissible rate": {Marker: &Threshold{ThresholdMeter: ThresholdMeter{Admissible: 17 * units.Mbit}}, Codepoint: NotMarked},
		"above it":                  {Marker: &Threshold{ThresholdMeter: ThresholdMeter{Admissible: 8 * units.Mbit}}, Codepoint: NotMarked, warn: 1},
		"excess":                    {Marker: &Excess{ExcessMeter: excess(NoReduction)}, Codepoint: NotMarked, mark: 0.5},
		"plain reduction, Eq. 1":    {Marker: &Excess{ExcessMeter: excess(Plain)}, Codepoint: NotMarked, mark: 0.5 / 20},
		"proportional reduction":    {Marker: &Excess{ExcessMeter: excess(Proportional)}, Codepoint: NotMarked, mark: 0.5 / 20},
		"both":                      {Marker: both(Marked), Codepoint: NotMarked, warn: 0.5, mark: 0.5},
		"threshold-marked before":   {Marker: both(Marked), Codepoint: ThresholdMarked, mark: 0.5},
		"excess-marked before":      {Marker: both(Marked), Codepoint: ExcessMarked},
		"not PCN":                   {Marker: both(Marked), Codepoint: ecn.NotECT},
		"dropping the marked":       {both(Marked), NotMarked, full, 0.5, 0, 0.5},
		"dropping the unmarked":     {both(Unmarked), NotMarked, full, 0, 0.5, 0.5},
		"dropping neither":          {both(Neither), NotMarked, full, 0.5, 0.5, 0},
	} {
		got := share(t, c.Marker, c.Codepoint, c.Queue)
		for action, want := range map[aqm.Action]float64{aqm.Warn: c.warn, aqm.Mark: c.mark, aqm.Drop: c.drop} {
			if math.Abs(got[action]-want) > 0.02*want {
				t.Errorf("%s: %v", name, got)
			}
		}
	}
}

func TestLevelHasItsHalfLife(t *testing.T) {
	l := Level{Gain: GainFor(100*time.Millisecond, 5000, time.Second), Value: 1}
	for range 347 { // 100 ms times ln 2
		l.Add(NotMarked)
	}
	if math.Abs(l.Gain-0.002) > 1e-12 || math.Abs(l.Value-0.5) > 0.001 {
		t.Errorf("%+v", l)
	}
}

func flowOf(port uint16, rate units.Rate, priority uint16) Flow {
	return Flow{rsvp.Flow{Src: netip.AddrPortFrom(netip.IPv4Unspecified(), port)}, rate, priority}
}

func TestChoose(t *testing.T) {
	flows := []Flow{flowOf(0, 100, 0), flowOf(1, 100, 0), flowOf(2, 400, 0), flowOf(3, 800, 1)}
	for order, want := range map[Order]units.Rate{LargeFirst: 400, SmallFirst: 200} {
		var ended units.Rate
		for _, f := range Choose(flows, 1200, order, rand.New(rand.NewPCG(1, 1))) {
			ended += f.Rate
		}
		if ended != want {
			t.Errorf("%s ends %v; want %v", order, ended, want)
		}
	}
}

// Eq. 4 and 7: each 4000 marked bytes end a flow of 80 kbit/s.
func TestAggregateEndsAFlowForEachCredit(t *testing.T) {
	terminator, ended := Terminator{Method: PerAggregate, Order: AnyOrder, Pace: DefaultPace, Rand: rand.New(rand.NewPCG(1, 1))}, 0
	for port := range uint16(2000) {
		if _, end := terminator.Mark(0, flowOf(port, 80*units.Kbit, 0), 200); end {
			ended++
		}
	}
	if ended < 96 || ended > 100 {
		t.Errorf("%d flows ended", ended)
	}
}
