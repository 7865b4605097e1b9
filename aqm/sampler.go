package aqm

import (
	"time"

	"github.com/loadgate/loadgate/units"
)

// sampler lets a marker act at fixed intervals with no timer. Between arrivals
// a queue only drains, at a known rate, so each arrival can work out what the
// samples since the last one would have been.
type sampler struct {
	every time.Duration
	rate  units.Rate
	next  time.Duration
}

// catchUp calls update with the queue's bytes at each sample that is due.
// Update reports whether more samples of an empty queue would change nothing.
func (s *sampler) catchUp(now time.Duration, q Queue, update func(queued float64) (atRest bool)) {
	for ; s.next <= now; s.next += s.every {
		queued := float64(q.Bytes) + s.rate.BytesPerSecond()*(now-q.Idle-s.next).Seconds()
		if update(max(queued, 0)) && queued <= 0 {
			s.next += (now - s.next) / s.every * s.every
		}
	}
}
