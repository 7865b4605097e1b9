package netns

import (
	"context"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/base/histogram"
	"github.com/loadgate/loadgate/internal/base/poll"
)

// stallMeter notes how late one CPU wakes it. A virtual machine's CPUs stall one at a
// time, and if that one has only a daemon or a queue, no source or relay notices.
type stallMeter struct {
	cpu  int
	late histogram.Histogram // read once run has returned
}

func newStallMeters() (all []*stallMeter) {
	var allowed unix.CPUSet
	_ = unix.SchedGetaffinity(0, &allowed) // it fails only beyond 1024 CPUs
	for cpu := 0; len(all) < allowed.Count(); cpu++ {
		if allowed.IsSet(cpu) {
			all = append(all, &stallMeter{cpu: cpu})
		}
	}
	return all
}

func (s *stallMeter) run(ctx context.Context) {
	const nap = 10 * time.Millisecond
	runtime.LockOSThread() // for good, so that the pinned thread ends with it
	var only unix.CPUSet
	only.Set(s.cpu)
	_ = unix.SchedSetaffinity(0, &only) // if not, it watches whichever CPU it gets
	for ctx.Err() == nil {
		start := time.Now()
		poll.Pause(nap, -1)
		s.late.Add(max(time.Since(start)-nap, 0))
	}
}
