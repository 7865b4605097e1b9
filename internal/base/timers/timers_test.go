package timers

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestQueueAgreesWithAScan(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	var q Queue[int]
	all := make([]Timer[int], 50)
	due := map[*Timer[int]]time.Duration{}
	for range 20000 {
		first := Never
		for _, at := range due {
			first = min(first, at)
		}
		if q.Deadline() != first || q.Len() != len(due) {
			t.Fatalf("%d timers, first at %v; want %d, %v", q.Len(), q.Deadline(), len(due), first)
		}
		timer, at := &all[rng.IntN(len(all))], time.Duration(rng.IntN(100))
		switch rng.IntN(4) {
		case 0:
			q.Stop(timer)
			delete(due, timer)
		case 1:
			got := q.Expired(at)
			if (got != nil) != (first <= at) || got != nil && (due[got] != first || got.Running()) {
				t.Fatalf("Expired(%v) = %v with the first due at %v", at, got, first)
			}
			delete(due, got)
		default:
			q.Set(timer, at)
			due[timer] = at
		}
	}
}
