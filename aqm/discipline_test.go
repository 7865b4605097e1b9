package aqm_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/ecn"
)

// bench stands in for a link.
type bench struct {
	aqm.Discipline
	rng             *rand.Rand
	now             time.Duration
	dropped, marked []time.Duration
	held            map[*aqm.Held]bool
}

func newBench(t testing.TB, scheme string) *bench {
	d, err := aqm.NewDiscipline(scheme, link)
	if err == nil {
		err = d.Init(link)
	}
	if err != nil {
		t.Fatal(err)
	}
	return &bench{Discipline: d, rng: newRand(), held: map[*aqm.Held]bool{}}
}

func (b *bench) Rand() *rand.Rand { return b.rng }

func (b *bench) Drop(p *aqm.Held, _ string) {
	b.dropped = append(b.dropped, b.now)
	b.release(p)
}

func (b *bench) Mark(p *aqm.Held, _ string) bool {
	if p.ECN.Capable() {
		b.marked = append(b.marked, b.now)
	}
	return p.ECN.Capable()
}

func (b *bench) release(p *aqm.Held) {
	if !b.held[p] {
		panic("a packet has left twice")
	}
	delete(b.held, p)
}

func (b *bench) arrive(flow uint64, c ecn.Codepoint) {
	p := &aqm.Held{Packet: aqm.Packet{Size: 1500, ECN: c}, Flow: flow, Arrived: b.now}
	b.held[p] = true
	b.Enqueue(b.now, p, b)
}

func (b *bench) leave() *aqm.Held {
	p := b.Dequeue(b.now, b)
	if p != nil {
		b.release(p)
	}
	return p
}

// RFC 8289 §3.3: the first signal comes an interval after the delay has become high, and the nth after another interval over the root of n.
func TestCoDelsControlLaw(t *testing.T) {
	for _, c := range []ecn.Codepoint{ecn.NotECT, ecn.ECT0} {
		b := newBench(t, "codel")
		for range 2000 {
			b.arrive(0, c)
		}
		for ; b.now < time.Second; b.now += time.Millisecond {
			b.leave()
		}
		signals, others := b.dropped, b.marked
		if c.Capable() {
			signals, others = others, signals
		}
		near(t, "signals of the other kind", float64(len(others)), 0, 0)
		due := 105.0
		for n, at := range signals[:20] {
			near(t, "ms of a signal", float64(at.Milliseconds()), due+0.5, 0.51)
			due += 100 / math.Sqrt(float64(n+1))
		}
	}
}

func TestFQCoDelServesASparseFlowFirstAndTheRestInTurn(t *testing.T) {
	b := newBench(t, "fq_codel")
	for range 4 {
		b.arrive(1, ecn.NotECT)
		b.arrive(1, ecn.NotECT)
		b.arrive(2, ecn.NotECT)
	}
	var order []uint64
	for i := range 8 {
		if i == 3 {
			b.arrive(3, ecn.NotECT)
		}
		order = append(order, b.leave().Flow)
	}
	if want := []uint64{1, 2, 1, 3, 2, 1, 2, 1}; !slices.Equal(order, want) {
		t.Errorf("flows leave in the order %v; want %v", order, want)
	}
	if victim := b.Discipline.(aqm.Evicter).Evict(); victim.Flow != 1 {
		t.Errorf("an overflow costs flow %d a packet, and not the longest", victim.Flow)
	}
}

// A quarter too much comes, so a fifth must go.
func TestControllersHoldTheirTargetsUnderAFlood(t *testing.T) {
	for scheme, c := range map[string]ecn.Codepoint{"pie": ecn.ECT0, "dualpi2": ecn.ECT1} {
		b := newBench(t, scheme)
		var waited time.Duration
		const packets = 40_000
		for i := range packets {
			b.now += time.Millisecond
			for range 1 + (i%4)/3 {
				b.arrive(0, c)
			}
			if p := b.leave(); p != nil && i >= packets/2 {
				waited += b.now - p.Arrived
			}
		}
		near(t, scheme+": wait in ms", waited.Seconds()*1000/(packets/2), 15, 2)
		near(t, scheme+": share dropped", float64(len(b.dropped))/(1.25*packets), 0.2, 0.01)
	}
}

func TestPIELetsABurstPass(t *testing.T) {
	b := newBench(t, "pie")
	for ; b.now < 140*time.Millisecond; b.now += time.Millisecond {
		for range 3 {
			b.arrive(0, ecn.NotECT)
		}
		b.leave()
	}
	near(t, "drops", float64(len(b.dropped)), 0, 0)
}

func TestNoDisciplineLosesTrackOfAPacket(t *testing.T) {
	for _, scheme := range aqm.Disciplines() {
		b, rng := newBench(t, scheme), newRand()
		for range 100_000 {
			b.now += time.Duration(rng.ExpFloat64() * math.Pow(10, float64(3+rng.IntN(5))))
			evicter, evicts := b.Discipline.(aqm.Evicter)
			switch step := rng.IntN(20); {
			case step < 11 || len(b.held) == 0:
				b.arrive(rng.Uint64N(8), ecn.Codepoint(rng.IntN(4)))
			case step == 11 && evicts:
				b.release(evicter.Evict())
			case b.leave() == nil && len(b.held) > 0:
				t.Fatalf("%s sends nothing, though it holds %d packets", scheme, len(b.held))
			}
		}
	}
}
