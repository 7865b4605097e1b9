package aqm

import (
	"cmp"
	"math"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

func init() {
	RegisterDiscipline("codel", func(Link) Discipline { return &CoDel{ControlledDelay: defaultDelay} })
}

// ControlledDelay is the settings of CoDel's control law.
type ControlledDelay struct {
	// It acts once every packet of an Interval has waited Target or longer.
	Target   time.Duration `toml:"target"`
	Interval time.Duration `toml:"interval"`
	// ECN marks a packet that is ECN-capable instead of dropping it.
	ECN bool `toml:"ecn"`
}

var defaultDelay = ControlledDelay{Target: 5 * time.Millisecond, Interval: 100 * time.Millisecond, ECN: true}

const fullPacket units.Size = 1500

func (c *ControlledDelay) validate() error {
	return cmp.Or(setting.Between("interval", c.Interval, time.Millisecond, time.Minute), setting.Between("target", c.Target, time.Microsecond, c.Interval))
}

// CoDel is Controlled Delay (RFC 8289).
type CoDel struct {
	ControlledDelay
	queue coDelQueue
}

// Init implements Discipline.
func (c *CoDel) Init(Link) error { return c.validate() }

// Enqueue implements Discipline.
func (c *CoDel) Enqueue(_ time.Duration, p *Held, _ Actions) { c.queue.Push(p) }

// Dequeue implements Discipline.
func (c *CoDel) Dequeue(now time.Duration, do Actions) *Held {
	return c.queue.next(now, &c.ControlledDelay, 0, do)
}

// coDelQueue is one queue under the control law.
type coDelQueue struct {
	FIFO
	// standsAt is when the delay will have been high for an interval, or 0 if it is low.
	standsAt time.Duration
	// An episode signals at due, ever sooner as its signals add up.
	inEpisode        bool
	due              time.Duration
	signals, atStart int
}

// next returns the packet to send. Other queues of the link hold so many bytes elsewhere.
func (q *coDelQueue) next(now time.Duration, c *ControlledDelay, elsewhere units.Size, do Actions) *Held {
	for mayAct := true; ; {
		p := q.Pop()
		if !q.stands(now, p, c, elsewhere) {
			q.inEpisode = false
			return p
		}
		switch {
		case !q.inEpisode:
			q.begin(now, c)
			mayAct = false
		case mayAct && now >= q.due:
			q.signals++
		default:
			return p
		}
		q.due += time.Duration(float64(c.Interval) / math.Sqrt(float64(q.signals)))
		if c.ECN && do.Mark(p, "delay") {
			return p
		}
		do.Drop(p, "delay")
	}
}

// stands reports whether the delay has stayed high. The last packet of a link never counts as a queue (§4.1).
func (q *coDelQueue) stands(now time.Duration, p *Held, c *ControlledDelay, elsewhere units.Size) bool {
	if p == nil || now-p.Arrived < c.Target || q.Bytes()+elsewhere <= fullPacket {
		q.standsAt = 0
		return false
	}
	q.standsAt = cmp.Or(q.standsAt, now+c.Interval)
	return now >= q.standsAt
}

// begin takes up the pace of the last episode, if that was recent (§5.5).
func (q *coDelQueue) begin(now time.Duration, c *ControlledDelay) {
	pace := 1
	if now-q.due < 16*c.Interval {
		pace = max(q.signals-q.atStart, 1)
	}
	q.inEpisode, q.due, q.signals, q.atStart = true, now, pace, pace
}
