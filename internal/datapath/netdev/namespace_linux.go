package netdev

import (
	"fmt"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

const threadNamespace = "/proc/thread-self/ns/net"

// Namespace is a network namespace with no name. It lasts while its file is
// open or a process is in it.
type Namespace struct{ *os.File }

// NewNamespace makes an empty one.
func NewNamespace() (ns Namespace, err error) {
	err = visit(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() (err error) {
		ns.File, err = os.Open(threadNamespace)
		return err
	})
	return ns, err
}

// Do runs f inside. The sockets that f opens and the processes that it starts
// stay there; goroutines do not.
func (ns Namespace) Do(f func() error) error {
	return visit(func() error { return unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET) }, f)
}

func visit(enter, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open(threadNamespace)
	if err != nil {
		return err
	}
	defer home.Close()
	if err := enter(); err != nil {
		return fmt.Errorf("enter a network namespace: %w", err)
	}
	defer func() {
		if err := unix.Setns(int(home.Fd()), unix.CLONE_NEWNET); err != nil {
			panic(fmt.Sprintf("a thread is stuck in a node's namespace: %v", err))
		}
	}()
	return f()
}
