package netns

import (
	"context"
	"math/rand/v2"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/base/histogram"
	"github.com/loadgate/loadgate/internal/base/poll"
)

// relay is one direction of a cable with delay or loss. The delay counts from
// the kernel's time of arrival, so being slow to read adds nothing to it.
type relay struct {
	in, out *tap
	delay   time.Duration
	loss    float64
	rng     *rand.Rand

	held  []heldFrame
	spare [][]byte
	// These are read once run has returned.
	late histogram.Histogram
	lost uint64
}

type heldFrame struct {
	data []byte
	due  time.Time
}

func (r *relay) run(ctx context.Context) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0) // failing costs 50 µs, which late shows
	for ctx.Err() == nil {
		r.in.drain(r.hold)
		if wait, waiting := r.release(); waiting {
			// Often enough to keep the socket's buffer from filling.
			poll.Pause(min(wait, time.Millisecond), -1)
		} else {
			poll.Pause(50*time.Millisecond, r.in.fd)
		}
	}
	r.lost += r.in.dropped()
}

func (r *relay) hold(frame []byte, arrived time.Time) {
	if r.loss > 0 && r.rng.Float64() < r.loss {
		return
	}
	var data []byte
	if last := len(r.spare) - 1; last >= 0 {
		data, r.spare = r.spare[last], r.spare[:last]
	}
	r.held = append(r.held, heldFrame{append(data[:0], frame...), arrived.Add(r.delay)})
}

// release sends what is due, and returns how long it is until the next frame.
func (r *relay) release() (wait time.Duration, waiting bool) {
	for ; len(r.held) > 0; r.held = r.held[1:] {
		frame := r.held[0]
		wait = time.Until(frame.due)
		if wait > 0 {
			return wait, true
		}
		r.late.Add(-wait)
		if _, err := unix.Write(r.out.fd, frame.data); err != nil {
			r.lost++
		}
		r.spare = append(r.spare, frame.data)
	}
	return 0, false
}
