package aqm

import (
	"cmp"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
)

func init() {
	RegisterDiscipline("pie", func(Link) Discipline {
		const ms = time.Millisecond
		return &PIE{Target: 15 * ms, Interval: 15 * ms, Burst: 150 * ms, Alpha: 0.125, Beta: 1.25, ECN: true, MarkUpTo: 0.1}
	})
}

// PIE is the Proportional Integral controller Enhanced (RFC 8033). It times its
// packets (§4.3), and caps each rise of a chance that is already high (§5.5).
type PIE struct {
	Target time.Duration `toml:"target"`
	// Every Interval the chance moves by Alpha times the delay's excess and Beta times its growth, both in seconds.
	Interval time.Duration `toml:"interval"`
	Alpha    float64       `toml:"alpha"`
	Beta     float64       `toml:"beta"`
	// Burst is how long it waits before acting on a link that was calm.
	Burst time.Duration `toml:"burst"`
	// With ECN it marks instead of dropping, while the chance is under MarkUpTo (§5.1).
	ECN      bool    `toml:"ecn"`
	MarkUpTo float64 `toml:"mark_up_to"`

	queue                       FIFO
	chance                      float64
	delay, before, grace, ticks time.Duration
}

// Init implements Discipline.
func (c *PIE) Init(Link) error {
	c.grace = c.Burst
	return cmp.Or(
		setting.Between("target", c.Target, time.Microsecond, time.Minute), setting.Between("interval", c.Interval, 100*time.Microsecond, time.Minute),
		setting.Between("alpha", c.Alpha, 0.001, 1000), setting.Between("beta", c.Beta, 0, 1000),
		setting.Between("burst", c.Burst, 0, time.Minute), setting.Between("mark_up_to", c.MarkUpTo, 0, 1),
	)
}

// Enqueue implements Discipline.
func (c *PIE) Enqueue(now time.Duration, p *Held, do Actions) {
	c.catchUp(now)
	calm := c.before < c.Target/2
	if calm && c.chance == 0 && c.delay < c.Target/2 {
		c.grace = c.Burst
	}
	spared := c.grace > 0 || calm && c.chance < 0.2 || c.queue.Bytes() <= 2*fullPacket
	if spared || do.Rand().Float64() >= c.chance || c.ECN && c.chance < c.MarkUpTo && do.Mark(p, "early") {
		c.queue.Push(p)
	} else {
		do.Drop(p, "early")
	}
}

// Dequeue implements Discipline.
func (c *PIE) Dequeue(now time.Duration, _ Actions) *Held {
	c.catchUp(now)
	c.delay = c.queue.Wait(now)
	p := c.queue.Pop()
	if c.queue.Len() == 0 {
		c.delay = 0
	}
	return p
}

// catchUp makes the updates that are due. The delay has not changed since the last call.
func (c *PIE) catchUp(now time.Duration) {
	for ; c.ticks <= now; c.ticks += c.Interval {
		step := c.Alpha*(c.delay-c.Target).Seconds() + c.Beta*(c.delay-c.before).Seconds()
		c.chance += c.scaled(step)
		if c.delay+c.before == 0 {
			c.chance *= 0.98
		}
		c.chance, c.before, c.grace = min(max(c.chance, 0), 1), c.delay, max(c.grace-c.Interval, 0)
		if c.chance == 0 && c.delay == 0 {
			c.ticks += (now - c.ticks) / c.Interval * c.Interval
		}
	}
}

// scaled makes the steps of a small chance small too (§4.2).
func (c *PIE) scaled(step float64) float64 {
	if c.chance >= 0.1 {
		return min(step, 0.02)
	}
	step /= 2
	for decade := 0.01; c.chance < decade && decade > 5e-7; decade /= 10 {
		step /= 4
	}
	return step
}
