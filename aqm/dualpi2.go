package aqm

import (
	"cmp"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/setting"
)

func init() {
	RegisterDiscipline("dualpi2", func(Link) Discipline {
		const ms = time.Millisecond
		return &DualPI2{Target: 15 * ms, RTT: 100 * ms, Coupling: 2, RampFrom: 800 * time.Microsecond, RampTo: 1200 * time.Microsecond, ClassicShare: 0.1}
	})
}

// DualPI2 is the coupled dual queue for L4S (RFC 9332, Appendix A). Packets with
// ECT(1) or CE have a short queue of their own. One controller finds a level for
// both: classic traffic is signalled by its square, and L4S by Coupling times it.
type DualPI2 struct {
	// The controller holds the classic queue at Target, for round trips up to RTT.
	Target   time.Duration `toml:"target"`
	RTT      time.Duration `toml:"rtt"`
	Coupling float64       `toml:"coupling"`
	// L4S is also marked by its own wait: never up to RampFrom, and always from RampTo.
	RampFrom time.Duration `toml:"ramp_from"`
	RampTo   time.Duration `toml:"ramp_to"`
	// ClassicShare of the link goes to the classic queue while both have packets.
	ClassicShare float64 `toml:"classic_share"`

	l4s, classic         signalledQueue
	owedToClassic, level float64
	before, ticks        time.Duration
}

type signalledQueue struct {
	FIFO
	owed float64
}

// due reports true for the given share of the calls, evenly spaced.
func (q *signalledQueue) due(share float64) bool {
	q.owed += share
	if q.owed <= 1 {
		return false
	}
	q.owed--
	return true
}

// Init implements Discipline.
func (d *DualPI2) Init(Link) error {
	return cmp.Or(
		setting.Between("target", d.Target, 100*time.Microsecond, time.Minute), setting.Between("rtt", d.RTT, time.Millisecond, time.Minute),
		setting.Between("coupling", d.Coupling, 1, 100), setting.Between("classic_share", d.ClassicShare, 0.001, 0.999),
		setting.Between("ramp_from", d.RampFrom, 0, time.Second), setting.Between("ramp_to", d.RampTo, d.RampFrom+1, time.Second),
	)
}

// Enqueue implements Discipline.
func (d *DualPI2) Enqueue(now time.Duration, p *Held, _ Actions) {
	d.catchUp(now)
	if p.ECN == ecn.ECT1 || p.ECN == ecn.CE {
		d.l4s.Push(p)
	} else {
		d.classic.Push(p)
	}
}

// Dequeue implements Discipline. Beyond a full share of L4S marks, both queues drop alike (§4.2.3).
func (d *DualPI2) Dequeue(now time.Duration, do Actions) *Held {
	d.catchUp(now)
	coupled, squared := d.Coupling*d.level, d.level*d.level
	for d.l4s.Len()+d.classic.Len() > 0 {
		p, from := d.choose()
		switch isL4S, overloaded := from == &d.l4s, coupled >= 1; {
		case isL4S && !overloaded:
			if from.due(max(d.ramp(now-p.Arrived), coupled)) {
				do.Mark(p, "l4s")
			}
		case !from.due(squared):
			if isL4S {
				do.Mark(p, "l4s")
			}
		case overloaded || !do.Mark(p, "classic"):
			do.Drop(p, map[bool]string{true: "overload", false: "classic"}[overloaded])
			continue
		}
		return p
	}
	return nil
}

func (d *DualPI2) choose() (*Held, *signalledQueue) {
	contested, from := d.l4s.Len() > 0 && d.classic.Len() > 0, &d.l4s
	if d.l4s.Len() == 0 || contested && d.owedToClassic > 0 {
		from = &d.classic
	}
	p := from.Pop()
	switch {
	case !contested:
		d.owedToClassic = 0
	case from == &d.l4s:
		d.owedToClassic += d.ClassicShare * float64(p.Size)
	default:
		d.owedToClassic -= (1 - d.ClassicShare) * float64(p.Size)
	}
	return p, from
}

// ramp spares a packet that has at most one behind it, since on a slow link that is no queue.
func (d *DualPI2) ramp(wait time.Duration) float64 {
	if d.l4s.Len() <= 1 {
		return 0
	}
	return min(max(float64(wait-d.RampFrom)/float64(d.RampTo-d.RampFrom), 0), 1)
}

func (d *DualPI2) catchUp(now time.Duration) {
	interval, rtt := min(d.Target, d.RTT/3), d.RTT.Seconds()
	for ; d.ticks <= now; d.ticks += interval {
		wait := max(d.classic.Wait(d.ticks), d.l4s.Wait(d.ticks))
		d.level += 0.1*interval.Seconds()/(rtt*rtt)*(wait-d.Target).Seconds() + 0.3/rtt*(wait-d.before).Seconds()
		d.level, d.before = min(max(d.level, 0), 1), wait
		if d.level == 0 && d.l4s.Len()+d.classic.Len() == 0 {
			d.ticks += (now - d.ticks) / interval * interval
		}
	}
}
