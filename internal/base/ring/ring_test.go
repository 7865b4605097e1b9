package ring

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/loadgate/loadgate/units"
)

func TestTotalsEqualARecount(t *testing.T) {
	const capacity, maxAge = 16, time.Second
	rng := rand.New(rand.NewPCG(1, 1))
	r := New(capacity, maxAge)
	var all []entry
	var now time.Duration
	for range 5000 {
		// Gaps from microseconds to seconds, so that both limits come into play.
		now += time.Duration(rng.Int64N(1000 << rng.IntN(22)))
		e := entry{at: now, size: rng.Int32N(1500), flagged: rng.IntN(2) == 0}
		all = append(all, e)
		r.Add(now, units.Size(e.size), e.flagged)

		want := Totals{Interval: maxAge}
		for i := len(all) - 1; i >= 0 && now-all[i].at < maxAge; i-- {
			if want.Packets == capacity {
				want.Interval = now - all[i].at
				break
			}
			want.Packets++
			want.Bytes += units.Size(all[i].size)
			if all[i].flagged {
				want.FlaggedPackets++
				want.FlaggedBytes += units.Size(all[i].size)
			}
		}
		if got := r.Totals(now); got != want {
			t.Fatalf("after %d packets: got %+v, want %+v", len(all), got, want)
		}
	}
	if got := r.Totals(now + maxAge); got != (Totals{Interval: maxAge}) {
		t.Errorf("an idle ring holds %+v", got)
	}
}
