package engine_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// intent is what the two ends want of three sessions, one of each style.
type intent struct {
	*network
	announced map[rsvp.Flow]units.Rate
	asked     map[rsvp.Session]units.Rate
}

var styles = []rsvp.Style{rsvp.FixedFilter, rsvp.WildcardFilter, rsvp.SharedExplicit}

func chaosFlow(style, port int) rsvp.Flow {
	f := rsvptest.Flow(sender, receiver, uint16(1000+port))
	f.Dst = netip.AddrPortFrom(f.Dst.Addr(), uint16(5000+style))
	return f
}

// insist has the receiver ask for what it wants, as an application does when it hears of a Path.
func (w intent) insist() {
	e := w.nodes[receiver]
	for style := range styles {
		session := chaosFlow(style, 0).Session()
		bucket, listed := rsvptest.Bucket(w.asked[session]), []netip.AddrPort{chaosFlow(style, 0).Src, chaosFlow(style, 1).Src}
		for _, src := range e.Senders(session) {
			switch {
			case bucket.R == 0:
				e.Release(w.Now, session.From(src))
				e.ReleaseShared(w.Now, session)
			case style == 0:
				w.check(e.Reserve(w.Now, session.From(src), bucket, false))
			default:
				w.check(e.ReserveShared(w.Now, session, listed[:2*(style-1)], bucket, false))
			}
		}
	}
}

func (w intent) check(err error) {
	if err != nil {
		w.t.Fatal(err)
	}
}

func (w intent) disturb(rng *rand.Rand) {
	f, rate := chaosFlow(rng.IntN(3), rng.IntN(3)), voice*units.Rate(rng.IntN(4))
	switch router := []int{first, second}[rng.IntN(2)]; rng.IntN(10) {
	case 0, 1, 2, 3:
		w.announced[f] = rate
		if rate == 0 {
			w.nodes[sender].Withdraw(w.Now, f)
		} else {
			w.check(w.nodes[sender].Announce(w.Now, f, rsvptest.Bucket(rate)))
		}
	case 4, 5, 6:
		w.asked[f.Session()] = rate
	case 7:
		w.nodes[router].answer = []error{nil, nil, engine.ErrWait, rsvp.ErrBandwidth}[rng.IntN(4)]
		w.nodes[router].Reconsider(w.Now)
	case 8:
		w.start([]int{first, second, receiver}[rng.IntN(3)], 0)
	case 9:
		w.start(sender, 0)
		clear(w.announced)
	}
	w.insist()
}

// want is the rate that a flow's reservation should have.
func (w intent) want(style, port int) units.Rate {
	f := chaosFlow(style, port)
	sent := w.announced[f]
	if styles[style] == rsvp.SharedExplicit && port == 2 || sent == 0 {
		return 0
	}
	for other := range map[rsvp.Style]int{rsvp.WildcardFilter: 3, rsvp.SharedExplicit: 2}[styles[style]] {
		if other != port {
			sent += w.announced[chaosFlow(style, other)]
		}
	}
	return min(sent, w.asked[f.Session()])
}

// Whatever is lost, doubled, reordered or restarted, every node ends up with
// what the ends want, and at last with nothing.
func TestChaosConverges(t *testing.T) {
	for seed := range uint64(300) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 0))
			w := intent{newNetworkOf(t, func(int, *engine.Config) {}), map[rsvp.Flow]units.Rate{}, map[rsvp.Session]units.Rate{}}
			w.change = func(_ int, c *engine.Config) { c.NoReduction = rng.IntN(4) == 0 }
			w.Echoes = func() (late []time.Duration) {
				for range []int{0, 1, 1, 2}[rng.IntN(4)] {
					late = append(late, time.Duration(rng.ExpFloat64()*float64(300*time.Millisecond)))
				}
				return late
			}
			for range 80 {
				w.disturb(rng)
				w.Run(time.Duration(rng.ExpFloat64() * float64(time.Second) * float64(1+seed%3*5)))
			}

			w.Echoes = nil
			for _, node := range w.nodes {
				node.answer = nil
				node.Reconsider(w.Now)
			}
			// A lost tear leaves state for a lifetime at each hop, and a blockade lasts two.
			for range 4 * lifetime / (10 * time.Second) {
				w.Run(10 * time.Second)
				w.insist()
			}
			for style := range styles {
				for port := range 3 {
					for _, i := range []int{sender, first, second} {
						if got, want := w.nodes[i].reserved[chaosFlow(style, port)].Bucket.Rate(), w.want(style, port); got != want {
							t.Errorf("node %d has %v for %v sender %d; want %v", i, got, styles[style], port, want)
						}
					}
				}
			}

			for _, f := range slices.Collect(w.nodes[sender].Flows()) {
				w.nodes[sender].Withdraw(w.Now, f.Flow)
			}
			w.Run(time.Second)
			w.wantNoState(sender, first, second, receiver)
		})
	}
}
