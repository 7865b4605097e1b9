package daemon

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// Each message may be logged logBurst times in a logPeriod.
const logBurst, logPeriod = 10, time.Minute

// limiter keeps a lasting fault from filling the log. The first record after a
// silence says how many were left out.
type limiter struct {
	slog.Handler
	mu    *sync.Mutex
	quota map[string]quota
}

type quota struct {
	since time.Time
	used  int
}

func newLimiter(next slog.Handler) limiter { return limiter{next, &sync.Mutex{}, map[string]quota{}} }

func (l limiter) Handle(ctx context.Context, r slog.Record) error {
	l.mu.Lock()
	q := l.quota[r.Message]
	if r.Time.Sub(q.since) >= logPeriod {
		if q.used > logBurst {
			r.AddAttrs(slog.Int("suppressed", q.used-logBurst))
		}
		q = quota{since: r.Time}
	}
	q.used++
	l.quota[r.Message] = q
	l.mu.Unlock()
	if q.used > logBurst {
		return nil
	}
	return l.Handler.Handle(ctx, r)
}
