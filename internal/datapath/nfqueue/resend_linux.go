package nfqueue

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/base/mmsg"
	"github.com/loadgate/loadgate/internal/datapath"
)

// resent is the mark of a packet that has been judged already.
const resent = 0b001 << 29

// resender stands in where the kernel takes no changed packet back. A gauge that has
// been filled in is then dropped, and a copy is sent by the same link.
type resender map[exit]int

// exit is the key of a socket.
type exit struct {
	link int
	ipv6 bool
}

func openResender(links []datapath.Link) (resender, error) {
	r := resender{}
	for _, link := range links {
		for _, family := range []int{unix.AF_INET, unix.AF_INET6} {
			fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
			if err == nil {
				r[exit{link.Interface.Index, family == unix.AF_INET6}] = fd
				err = errors.Join(unix.BindToDevice(fd, link.Interface.Name), unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, resent))
			}
			if err != nil && !errors.Is(err, unix.EAFNOSUPPORT) {
				return r, fmt.Errorf("open a socket for gauges on %s (it needs CAP_NET_RAW): %w", link.Interface.Name, err)
			}
		}
	}
	return r, nil
}

// send reports whether the packet has gone.
func (r resender) send(p packet) bool {
	h, _ := iphdr.Parse(p.data)
	fd, open := r[exit{p.out, h.Dst.Addr().Is6()}]
	return open && mmsg.SendTo(uintptr(fd), p.data, netip.AddrPortFrom(h.Dst.Addr(), 0)) == 0
}

func (r resender) close() {
	for _, fd := range r {
		_ = unix.Close(fd)
	}
}
