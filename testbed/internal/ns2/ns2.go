// Package ns2 has RED, PI and REM with the ways and the defaults of ns-2.35, for
// papers whose figures come from it. Package aqm has them as they were published.
package ns2

import (
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/aqm"
)

// ticker has a scheme act at fixed times, as ns-2's timers do. It knows the queue only
// as arrivals find it, which differs from the true one only by what has left since a tick.
type ticker struct{ next time.Duration }

// catchUp calls update with the packets queued, for each tick that is due. Update
// reports whether more ticks with an empty queue would change nothing.
func (t *ticker) catchUp(now, every time.Duration, q aqm.Queue, update func(queued float64) (atRest bool)) {
	for ; t.next <= now; t.next += every {
		if update(float64(q.Packets)) && q.Packets == 0 {
			t.next += (now - t.next) / every * every
		}
	}
}

func markWith(probability float64, rng *rand.Rand) aqm.Verdict {
	if rng.Float64() < probability {
		return aqm.Verdict{Action: aqm.Mark, Reason: "early"}
	}
	return aqm.Verdict{}
}
