package lcg

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/units"
)

// Silent flows show on no meter, so the links must be told of each of them at all times.
func TestAPollInPartsMissesNoFlowAndCountsNoneTwice(t *testing.T) {
	d, rng := newDomain(t, nil), rand.New(rand.NewPCG(1, 1))
	d.call(nil)
	g := d.gateways[in]
	w, now := g.bookings.Find(rsvptest.Flow(alice, bob, d.port)).way, d.Now
	book := func(flows int) {
		for range flows {
			d.port++
			g.book(now, w, rsvptest.Flow(alice, bob, d.port), rsvptest.Bucket(voice))
		}
	}
	told := func() units.Rate {
		now += gauge.Window
		return units.Rate(g.unmeasured(now, w).Peak)
	}
	for _, flows := range []int{10, 3 * pollAtOnce, 100, 0, 2 * pollAtOnce, 5} {
		for range 7 {
			book(flows / 5)
			if got := told(); got != w.booked {
				t.Fatalf("of %d flows, the links are told of %d", w.bookings.count, got/voice)
			}
		}
		book(flows)
	}

	// Flows that have ended may count until the next round is over. The one that a round would go on with ends too.
	for range 10 {
		for b := range w.newestFirst {
			if b == w.round.next || rng.IntN(20) == 0 {
				g.unbook(now, b)
			}
		}
		if got := told(); got < w.booked {
			t.Fatalf("of %d flows that are left, the links are told of %d", w.bookings.count, got/voice)
		}
	}
	for end := now + 5*time.Second; told() != w.booked; {
		if now > end {
			t.Fatalf("of %d flows, the links are still told of %d", w.bookings.count, told()/voice)
		}
	}
}
