package atbr

import (
	"math"
	"testing"
	"time"

	"github.com/loadgate/loadgate/units"
)

// offer sends 200-byte packets for 100 s and returns the rate that conformed.
func offer(spec Spec, rate units.Rate, scale float64) units.Rate {
	const span = 100 * time.Second
	b := NewBucket(0, spec)
	var passed units.Size
	for now := time.Duration(0); now < span; now += rate.TimeFor(200) {
		if b.Conforms(now, 200, scale) {
			passed += 200
		}
	}
	return units.RateOf(passed, span)
}

func TestConformingRate(t *testing.T) {
	const r = 80 * units.Kbit
	for _, c := range []struct {
		name          string
		spec          Spec
		offered, want units.Rate
		scale         float64
	}{
		{"at its rate, one packet deep", Spec{Rate: r, Depth: 200}, r, r, 1},
		{"twice its rate", Spec{Rate: r, Depth: 1000}, 2 * r, r, 1},
		{"scaled", Spec{Rate: r, Depth: 1000}, 4 * r, 5 * r / 2, 2.5},
		{"small packets cost the minimum unit", Spec{Rate: r, Depth: 1000, MinUnit: 400}, r, r / 2, 1},
		{"oversized packets", Spec{Rate: r, Depth: 1000, MaxPacket: 199}, r, 0, 1},
	} {
		if got := offer(c.spec, c.offered, c.scale); math.Abs(float64(got-c.want)) > 0.002*float64(c.want) {
			t.Errorf("%s: %v conformed; want %v", c.name, got, c.want)
		}
	}
}

func burst(b *Bucket, now time.Duration) (packets int) {
	for b.Conforms(now, 200, 1) {
		packets++
	}
	return packets
}

func TestBurstIsBoundedByDepth(t *testing.T) {
	spec := Spec{Rate: 100 * units.Gbit, Depth: 1000}
	b := NewBucket(0, spec)
	const year = 365 * 24 * time.Hour
	if got := burst(&b, year); got != 5 {
		t.Errorf("%d packets passed after a long silence; want 5", got)
	}
	b.Change(year, Spec{Rate: units.Mbit, Depth: 2000})
	if got := burst(&b, year); got != 0 {
		t.Errorf("a change granted %d packets", got)
	}
	if got := burst(&b, year-time.Second); got != 0 {
		t.Errorf("a step back in time granted %d packets", got)
	}
	if got := burst(&b, year+time.Second); got != 10 {
		t.Errorf("%d packets passed the deeper bucket; want 10", got)
	}
}
