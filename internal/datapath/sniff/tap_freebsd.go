package sniff

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/rsvp"
)

// tap is a device of bpf(4). Go's poller cannot wait for one, so its reads block, and time out to notice a Close.
type tap struct {
	*os.File
	buffer     []byte
	linkHeader int
}

func ioctl[T any](fd int, request uint, argument *T) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), uintptr(request), uintptr(unsafe.Pointer(argument))); errno != 0 {
		return errno
	}
	return nil
}

// Open returns the taps of an interface.
func Open(iface net.Interface, ports Ports) ([]Tap, error) {
	fd, err := unix.Open("/dev/bpf", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("watch for flows on %s: open /dev/bpf: %w", iface.Name, err)
	}
	var request [32]byte // struct ifreq
	copy(request[:], iface.Name)
	size, link := uint32(512<<10), uint32(0)
	err = errors.Join(ioctl(fd, unix.BIOCSBLEN, &size), ioctl(fd, unix.BIOCSETIF, &request), ioctl(fd, unix.BIOCGDLT, &link),
		ioctl(fd, unix.BIOCSRTIMEOUT, new(unix.NsecToTimeval(int64(200*time.Millisecond)))),
		ioctl(fd, unix.BIOCIMMEDIATE, new(uint32(1))), ioctl(fd, unix.BIOCSDIRECTION, new(uint32))) // only what comes in
	t := &tap{File: os.NewFile(uintptr(fd), "tap"), buffer: make([]byte, size), linkHeader: map[uint32]int{unix.DLT_EN10MB: 14, unix.DLT_NULL: 4}[link]}
	program, _ := bpf.Assemble(filter(ports, uint32(t.linkHeader))) // a test runs it
	err = errors.Join(err, ioctl(fd, unix.BIOCSETF, &unix.BpfProgram{Len: uint32(len(program)), Insns: (*unix.BpfInsn)(unsafe.Pointer(&program[0]))}))
	if err != nil {
		err = fmt.Errorf("watch for flows on %s: %w", iface.Name, err)
	}
	return []Tap{t}, err
}

func (t *tap) Read(flows []rsvp.Flow) ([]rsvp.Flow, error) {
	n, err := t.File.Read(t.buffer)
	if errors.Is(err, io.EOF) {
		return flows, nil
	}
	if errors.Is(err, unix.ENXIO) { // its interface has gone, and the daemon will start again
		time.Sleep(time.Second)
		return flows, nil
	}
	for at := 0; at < n; {
		h := (*unix.BpfHdr)(unsafe.Pointer(&t.buffer[at]))
		frame := t.buffer[at+int(h.Hdrlen):][:h.Caplen]
		flows = appendFlow(flows, frame[min(t.linkHeader, len(frame)):])
		at += (int(h.Hdrlen) + len(frame) + unix.BPF_ALIGNMENT - 1) &^ (unix.BPF_ALIGNMENT - 1)
	}
	return flows, err
}
