package sniff

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/base/mmsg"
	"github.com/loadgate/loadgate/internal/base/poll"
	"github.com/loadgate/loadgate/rsvp"
)

type tap struct {
	*os.File
	reader *poll.Reader
	batch  *mmsg.Batch
}

// Open returns the taps of an interface. A packet socket for one protocol gets only what has come in, and is for that interface itself.
func Open(iface net.Interface, ports Ports) (taps []Tap, err error) {
	program, err := bpf.Assemble(slices.Concat([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtType}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_HOST, SkipTrue: 1}, bpf.RetConstant{},
	}, filter(ports, 0)))
	for _, ethertype := range []uint16{unix.ETH_P_IP, unix.ETH_P_IPV6} {
		var fd int
		if err == nil {
			fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		}
		if err != nil {
			break
		}
		t := &tap{File: os.NewFile(uintptr(fd), "tap"), batch: mmsg.NewBatch(64, head, 0)}
		taps = append(taps, t)
		mmsg.GrowReadBuffer(fd, 4<<20)
		t.reader, err = poll.NewReader(t.File, t.batch.Read)
		err = errors.Join(err,
			unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: (*unix.SockFilter)(unsafe.Pointer(&program[0]))}),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, ethertype)), Ifindex: iface.Index}))
	}
	if err != nil {
		err = fmt.Errorf("watch for flows on %s: %w", iface.Name, err)
	}
	return taps, err
}

func (t *tap) Read(flows []rsvp.Flow) ([]rsvp.Flow, error) {
	n, err := t.reader.Read()
	if errors.Is(err, unix.ENETDOWN) { // it goes on once the interface is up again
		return flows, nil
	}
	for i := 0; i < n && err == nil; i++ {
		flows = appendFlow(flows, t.batch.Data(i))
	}
	return flows, err
}
