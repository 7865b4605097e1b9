//go:build !linux

package clock

import (
	"sync"
	"time"
)

// Timer wakes one goroutine.
type Timer struct {
	timer  *time.Timer
	closed chan struct{}
	once   sync.Once
}

// NewTimer returns a timer that is not set.
func NewTimer() (*Timer, error) {
	return &Timer{timer: time.NewTimer(time.Hour), closed: make(chan struct{})}, nil
}

// Set makes Wait return at the given value of Now, or within the hour.
func (t *Timer) Set(at time.Duration) { t.timer.Reset(min(at-Now(), time.Hour)) }

// Wait blocks until the timer expires. It returns false after Close.
func (t *Timer) Wait() bool {
	select {
	case <-t.timer.C:
		return true
	case <-t.closed:
		return false
	}
}

// Close ends the timer.
func (t *Timer) Close() { t.once.Do(func() { close(t.closed) }) }
