// Package timers orders deadlines, for code that is told the time. Setting,
// stopping and expiring a timer each cost O(log n).
package timers

import (
	"math"
	"time"
)

// Never is the deadline of something with nothing to wait for.
const Never = time.Duration(math.MaxInt64)

// Timer lives inside the state that it guards. Its zero value is stopped. It
// must not be copied while it runs.
type Timer[T any] struct {
	// Value tells the owner what to do when the timer expires.
	Value T
	slot  int // position in the heap, plus one
}

// Running reports whether t is in a queue.
func (t *Timer[T]) Running() bool { return t.slot != 0 }

type entry[T any] struct {
	at    time.Duration
	timer *Timer[T]
}

// Queue is a binary heap of timers. Its zero value is empty. The same calls
// always give the same order, also among equal deadlines.
type Queue[T any] struct{ heap []entry[T] }

// Len returns the number of running timers.
func (q *Queue[T]) Len() int { return len(q.heap) }

// Deadline returns when the first timer expires, or Never.
func (q *Queue[T]) Deadline() time.Duration {
	if len(q.heap) == 0 {
		return Never
	}
	return q.heap[0].at
}

// When returns the time at which a running timer expires.
func (q *Queue[T]) When(t *Timer[T]) time.Duration { return q.heap[t.slot-1].at }

// First returns the timer that Deadline is about. The queue must not be empty.
func (q *Queue[T]) First() *Timer[T] { return q.heap[0].timer }

// Set starts t, or moves it if it is running.
func (q *Queue[T]) Set(t *Timer[T], at time.Duration) {
	if !t.Running() {
		q.heap = append(q.heap, entry[T]{})
		t.slot = len(q.heap)
	}
	q.sift(t.slot-1, entry[T]{at, t})
}

// Stop stops t if it is running.
func (q *Queue[T]) Stop(t *Timer[T]) {
	if !t.Running() {
		return
	}
	hole, end := t.slot-1, len(q.heap)-1
	last := q.heap[end]
	q.heap[end] = entry[T]{}
	q.heap = q.heap[:end]
	t.slot = 0
	if hole < end {
		q.sift(hole, last)
	}
}

// Expired stops and returns the first timer that is due, or returns nil.
func (q *Queue[T]) Expired(now time.Duration) *Timer[T] {
	if len(q.heap) == 0 || q.heap[0].at > now {
		return nil
	}
	t := q.heap[0].timer
	q.Stop(t)
	return t
}

// sift moves the hole up or down to where e belongs, and puts e in it.
func (q *Queue[T]) sift(hole int, e entry[T]) {
	for parent := (hole - 1) / 2; hole > 0 && e.at < q.heap[parent].at; parent = (hole - 1) / 2 {
		q.put(hole, q.heap[parent])
		hole = parent
	}
	for child := 2*hole + 1; child < len(q.heap); child = 2*hole + 1 {
		if child+1 < len(q.heap) {
			child += oneIf(q.heap[child+1].at < q.heap[child].at)
		}
		if e.at <= q.heap[child].at {
			break
		}
		q.put(hole, q.heap[child])
		hole = child
	}
	q.put(hole, e)
}

func (q *Queue[T]) put(i int, e entry[T]) {
	q.heap[i] = e
	e.timer.slot = i + 1
}

// oneIf compiles without a branch, which in a heap would be mispredicted half of the time.
func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}
