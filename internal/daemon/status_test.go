package daemon

import (
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
)

// slowQueues waits for a busy kernel, and notes when each answer came.
type slowQueues struct {
	datapath.Queues
	answered []time.Duration
}

func (*slowQueues) Lost() uint64 { return 0 }

func (q *slowQueues) Queue(int, bool) fifo.Counters {
	time.Sleep(time.Millisecond)
	q.answered = append(q.answered, clock.Now())
	return fifo.Counters{}
}

// A rate is the difference of two readings over that of their times.
func TestEachQueuesCountersBearTheirOwnTime(t *testing.T) {
	queues := &slowQueues{}
	d := &daemon{queues: queues, links: make([]link, 2)}
	got := d.status(control.Request{Queues: true}).Queues
	if got[0].Read < queues.answered[0] || got[0].Read >= queues.answered[1] || got[1].Read < queues.answered[1] {
		t.Errorf("read at %v and %v; the kernel answered at %v", got[0].Read, got[1].Read, queues.answered)
	}
}
