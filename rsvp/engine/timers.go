package engine

import (
	"time"

	"github.com/loadgate/loadgate/internal/base/timers"
)

type timer = timers.Timer[task]

// task is what a timer does. Each kind is a view of the state that it is for,
// so that a timer costs no allocation.
type task interface {
	run(e *Engine, now time.Duration)
}

type (
	pathRefresh    path
	pathExpiry     path
	resvRefresh    upstream
	requestExpiry  request
	neighbourFlush neighbour
	repairStart    struct{}
	repairStep     struct{}
)

func (t *pathRefresh) run(e *Engine, now time.Duration)    { e.refreshPath(now, (*path)(t)) }
func (t *pathRefresh) resend(e *Engine, now time.Duration) { e.sendPath(now, (*path)(t)) }
func (t *resvRefresh) run(e *Engine, now time.Duration)    { e.refreshResv(now, (*upstream)(t)) }
func (t *resvRefresh) resend(e *Engine, now time.Duration) { e.sendResv(now, (*upstream)(t)) }
func (t *neighbourFlush) run(e *Engine, now time.Duration) { e.flush(now, (*neighbour)(t)) }
func (repairStart) run(e *Engine, now time.Duration)       { e.startRepair(now) }
func (repairStep) run(e *Engine, now time.Duration)        { e.continueRepair(now) }

func (t *pathExpiry) run(e *Engine, now time.Duration) {
	e.counters.TimedOut++
	e.removePath(now, (*path)(t), nil)
}

func (t *requestExpiry) run(e *Engine, now time.Duration) {
	e.counters.TimedOut++
	e.withdraw(now, (*request)(t))
}

// Deadline returns when Advance is next due, or Never.
func (e *Engine) Deadline() time.Duration { return e.timers.Deadline() }

// Advance sends the refreshes that are due and removes what has timed out.
func (e *Engine) Advance(now time.Duration) {
	for t := e.timers.Expired(now); t != nil; t = e.timers.Expired(now) {
		t.Value.run(e, now)
	}
}

// scheduleRefresh draws from [0.5R, 1.5R], so that nodes do not fall into step
// (RFC 2205 §3.7).
func (e *Engine) scheduleRefresh(now time.Duration, t *timer) {
	r := e.config.Refresh
	e.timers.Set(t, now+r/2+time.Duration(e.config.Rand.Int64N(int64(r)+1)))
}

// Lifetime is (K + 0.5) * 1.5 * R with K = 3, for the neighbour's R (§3.7).
func Lifetime(refresh time.Duration) time.Duration { return refresh / 4 * 21 }
