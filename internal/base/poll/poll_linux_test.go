package poll

import (
	"os"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// On one processor, a reader that is woken and then always finds more must not shut out another.
func TestABusyReaderLetsOthersRun(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	alarm := func(after time.Duration) *os.File {
		fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK)
		if err == nil {
			err = unix.TimerfdSettime(fd, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(after))}, nil)
		}
		if err != nil {
			t.Fatal(err)
		}
		file := os.NewFile(uintptr(fd), "alarm")
		t.Cleanup(func() { _ = file.Close() })
		return file
	}
	flood, other := alarm(100*time.Millisecond), alarm(200*time.Millisecond)
	var heard atomic.Bool
	go func() {
		_, err := other.Read(make([]byte, 8))
		heard.Store(err == nil)
	}()
	reader, err := NewReader(flood, func(fd uintptr) (int, unix.Errno) {
		var left unix.ItimerSpec
		_ = unix.TimerfdGettime(int(fd), &left)
		if left.Value.Nano() > 0 {
			return 0, unix.EAGAIN
		}
		return 1, 0
	})
	for end := time.Now().Add(10 * time.Second); err == nil && !heard.Load() && time.Now().Before(end); {
		_, err = reader.Read()
	}
	if !heard.Load() {
		t.Errorf("the other goroutine has not run: %v", err)
	}
}
