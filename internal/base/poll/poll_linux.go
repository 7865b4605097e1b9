package poll

import (
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// busyAfter reads in a row that have not had to wait, a Reader counts as busy.
const busyAfter = 8

// Reader is for one goroutine. Reading does not allocate.
type Reader struct {
	raw    syscall.RawConn
	try    func(fd uintptr) bool
	n      int
	errno  unix.Errno
	streak int
}

// NewReader takes the system call to make, which must never block.
func NewReader(conn syscall.Conn, read func(fd uintptr) (int, unix.Errno)) (r *Reader, err error) {
	r = &Reader{}
	r.try = func(fd uintptr) bool {
		r.n, r.errno = read(fd)
		if r.errno == unix.EAGAIN {
			r.streak = 0
			return false
		}
		return true
	}
	r.raw, err = conn.SyscallConn()
	return r, err
}

// Read waits until the call has something to say. Its error is the call's
// unix.Errno, or that of a deadline or of Close.
func (r *Reader) Read() (int, error) {
	// A loop that never waits would starve other goroutines unless the monitor is awake to preempt it.
	r.streak++
	if r.streak == busyAfter {
		_, _, _ = unix.Syscall(unix.SYS_GETPID, 0, 0, 0)
	}
	if err := r.raw.Read(r.try); err != nil {
		return 0, err
	}
	if r.errno != 0 {
		return 0, r.errno
	}
	return r.n, nil
}

// Pause sleeps for d, or until a signal comes or fd, unless it is -1, can be read.
// The thread keeps its processor meanwhile, so no other goroutine runs on that.
func Pause(d time.Duration, fd int) {
	watched, timeout := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}, unix.NsecToTimespec(int64(d))
	_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&watched)), 1, uintptr(unsafe.Pointer(&timeout)), 0, 0, 0)
}
