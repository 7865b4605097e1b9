package e2e

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// trial is one attempt at a test on real packets. It keeps its errors to itself, and
// removes what it has set up before the next.
type trial struct {
	testing.TB
	ctx context.Context
	// A failure stands if the longest stall was shorter than harmlessMs.
	stallMs, harmlessMs float64

	mu       sync.Mutex
	errors   []string
	skipped  string
	cleanups []func()
}

func (t *trial) Error(args ...any) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.errors = append(t.errors, fmt.Sprint(args...))
}

func (t *trial) Errorf(format string, args ...any) { t.Error(fmt.Sprintf(format, args...)) }
func (t *trial) Fatal(args ...any)                 { t.Error(args...); runtime.Goexit() }
func (t *trial) Fatalf(format string, args ...any) { t.Fatal(fmt.Sprintf(format, args...)) }
func (t *trial) Context() context.Context          { return t.ctx }
func (t *trial) Cleanup(f func())                  { t.cleanups = append(t.cleanups, f) }

func (t *trial) Skipf(format string, args ...any) {
	t.skipped = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func attempt(t testing.TB, test func(t *trial)) *trial {
	ctx, cancel := context.WithCancel(t.Context())
	trial := &trial{TB: t, ctx: ctx}
	apart(func() { test(trial) })
	cancel()
	for _, cleanup := range slices.Backward(trial.cleanups) {
		apart(cleanup)
	}
	return trial
}

// apart runs f where Fatal ends nothing else.
func apart(f func()) {
	var running sync.WaitGroup
	running.Go(f)
	running.Wait()
}

// repeatAfterStalls repeats a test that has failed while the machine stalled. The silence, and the
// burst after it, are traffic that no test has asked for. Any other failure stands, and so does the last.
func repeatAfterStalls(t testing.TB, attempts int, harmlessMs float64, test func(t *trial)) {
	t.Helper()
	for n := 1; ; n++ {
		trial := attempt(t, func(t *trial) {
			t.harmlessMs = harmlessMs
			test(t)
		})
		if trial.errors == nil && trial.skipped != "" {
			t.Skip(trial.skipped)
		}
		if trial.errors == nil {
			return
		}
		failure := fmt.Sprintf("attempt %d, with stalls of up to %.0f ms:\n%s", n, trial.stallMs, strings.Join(trial.errors, "\n"))
		raced := strings.Contains(failure, crashed)
		if trial.stallMs < trial.harmlessMs || n == attempts || raced {
			t.Error(failure)
			return
		}
		t.Log(failure)
	}
}

// measure is for a run of the lab, whose rig tells of its own stalls.
func measure(t testing.TB, test func(t *trial)) {
	t.Helper()
	if testing.Short() {
		t.Skip("-short is for the race detector, under which no figure holds")
	}
	repeatAfterStalls(t, 5, 20, test)
}

// steadily is for a test on the fixture that depends on a flow's rate.
func steadily(t testing.TB, test func(t testing.TB)) {
	t.Helper()
	repeatAfterStalls(t, 3, 40, func(t *trial) {
		from := len(stalls().all())
		defer func() { t.stallMs = 1e3 * slices.Max(append(stalls().all()[from:], 0)).Seconds() }()
		test(t)
	})
}

// stallLog lists how long a thread has had to wait for its CPU, whenever that was long.
type stallLog struct {
	mu      sync.Mutex
	lengths []time.Duration
}

var stalls = sync.OnceValue(func() *stallLog {
	log := &stallLog{}
	var allowed unix.CPUSet
	_ = unix.SchedGetaffinity(0, &allowed) // with none watched, no failure is excused
	for cpu := range 1024 {
		if allowed.IsSet(cpu) {
			go log.watch(cpu)
		}
	}
	return log
})

func (l *stallLog) all() []time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.lengths)
}

func (l *stallLog) watch(cpu int) {
	const nap = 10 * time.Millisecond
	runtime.LockOSThread()
	var only unix.CPUSet
	only.Set(cpu)
	_ = unix.SchedSetaffinity(0, &only)
	for {
		start := time.Now()
		_ = unix.Nanosleep(new(unix.NsecToTimespec(int64(nap))), nil)
		if late := time.Since(start) - nap; late > nap {
			l.mu.Lock()
			l.lengths = append(l.lengths, late)
			l.mu.Unlock()
		}
	}
}

func TestOnlyAStallExcusesAFailure(t *testing.T) {
	for _, c := range []struct {
		stallMs            float64
		failure            string
		failures, attempts int
		failed             bool
	}{{100, "off", 0, 1, false}, {5, "off", 1, 1, true}, {100, "off", 2, 3, false}, {100, "off", 9, 5, true}, {100, crashed, 1, 1, true}} {
		v, attempts, cleaned := &verdicts{TB: t}, 0, 0
		repeatAfterStalls(v, 5, 20, func(t *trial) {
			t.Cleanup(func() { cleaned++ })
			t.stallMs, attempts = c.stallMs, attempts+1
			if attempts <= c.failures {
				t.Fatal(c.failure)
			}
		})
		if attempts != c.attempts || cleaned != attempts || v.failed != c.failed {
			t.Errorf("%+v: %d attempts, %d cleaned up, and failed is %t", c, attempts, cleaned, v.failed)
		}
	}
}
