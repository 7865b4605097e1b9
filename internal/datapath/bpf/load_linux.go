package bpf

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"runtime"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/datapath/netdev"
)

// ErrUnavailable means that this machine, user or plan cannot have this data path.
var ErrUnavailable = errors.New("the bpf data path is not available")

// loader brings programs into the kernel.
type loader struct {
	// underTest makes them read the time, the queue and random numbers from "given".
	underTest bool
	// exact makes them take a lock for every packet, however fast those come.
	exact       bool
	dscp        *uint8
	kernelTypes *btf.Cache
}

// settings fills in a program's constants, and keeps the first error.
type settings struct {
	*ebpf.CollectionSpec
	err error
}

func set[T any](s *settings, name string, value T) {
	s.err = cmp.Or(s.err, s.Variables[name].Set(value))
}

const slotSize = 16

func (s *settings) setRing(window int, maxAge time.Duration) {
	set(s, "window", uint32(window))
	set(s, "max_age", uint64(maxAge))
	s.Maps["slots"].ValueSize = uint32(window * slotSize)
}

// prepare returns an object's settings for one interface.
func (l loader) prepare(object func() (*ebpf.CollectionSpec, error), iface net.Interface) (*settings, error) {
	spec, err := object()
	if err != nil {
		return nil, err
	}
	s := &settings{CollectionSpec: spec}
	const anyClass = 0xff
	set(s, "controlled_class", *cmp.Or(l.dscp, new(uint8(anyClass))))
	set(s, "link_header", uint32(netdev.LinkHeaderSize(iface)))
	set(s, "under_test", l.underTest)
	return s, nil
}

// load uses the shared maps in place of new ones.
func (l loader) load(s *settings, shared map[string]*ebpf.Map) (*ebpf.Collection, error) {
	if s.err != nil {
		return nil, s.err
	}
	loaded, err := ebpf.NewCollectionWithOptions(s.CollectionSpec, ebpf.CollectionOptions{MapReplacements: shared, Cache: l.kernelTypes})
	switch {
	case errors.Is(err, unix.EPERM):
		return nil, fmt.Errorf("%w: it needs root, or CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN and, to take over from a killed daemon, CAP_SYS_ADMIN, outside a user namespace", ErrUnavailable)
	case err != nil:
		return nil, fmt.Errorf("%w: the kernel refuses its programs (they need Linux 6.6 with BTF): %w", ErrUnavailable, err)
	}
	return loaded, nil
}

// call runs one of the daemon's programs on argument, in place. Program.Run
// would do, but its reflection costs more than the system call.
func call[T any](program *ebpf.Program, argument *T) error {
	attr := struct { // the part of union bpf_attr for BPF_PROG_TEST_RUN
		program, result uint32
		_               [8]uint32
		size, _         uint32
		argument        uint64
	}{program: uint32(program.FD()), size: uint32(unsafe.Sizeof(*argument))}
	var pin runtime.Pinner
	defer pin.Unpin()
	pin.Pin(argument)
	attr.argument = uint64(uintptr(unsafe.Pointer(argument)))
	_, _, errno := unix.RawSyscall(unix.SYS_BPF, unix.BPF_PROG_TEST_RUN, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr))
	if errno == 0 && attr.result != 0 {
		errno = unix.ENOENT
	}
	if errno != 0 {
		return fmt.Errorf("call %v: %w", program, errno)
	}
	return nil
}
