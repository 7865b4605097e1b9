package clock

import (
	"fmt"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/base/poll"
)

// Timer wakes one goroutine. It is a timerfd, because Go's own timers round up
// to a millisecond, which would send packets in bunches.
type Timer struct {
	file   *os.File
	raw    syscall.RawConn
	reader *poll.Reader
}

// NewTimer returns a timer that is not set.
func NewTimer() (*Timer, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create a timer: %w", err)
	}
	t := &Timer{file: os.NewFile(uintptr(fd), "timer")}
	t.raw, err = t.file.SyscallConn()
	if err == nil {
		t.reader, err = poll.NewReader(t.file, readExpirations)
	}
	return t, err
}

func readExpirations(fd uintptr) (int, unix.Errno) {
	var count uint64
	_, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&count)), unsafe.Sizeof(count))
	return int(count), errno
}

// Set makes Wait return at the given value of Now, or within the hour.
func (t *Timer) Set(at time.Duration) {
	spec := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(min(max(at-Now(), 1), time.Hour)))}
	// This fails only after Close, which Wait reports.
	_ = t.raw.Control(func(fd uintptr) { _ = unix.TimerfdSettime(int(fd), 0, &spec, nil) })
}

// Wait blocks until the timer expires. It returns false after Close.
func (t *Timer) Wait() bool {
	_, err := t.reader.Read()
	return err == nil
}

// Close ends the timer.
func (t *Timer) Close() { _ = t.file.Close() }
