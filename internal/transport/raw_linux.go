package transport

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/base/mmsg"
	"github.com/loadgate/loadgate/internal/base/poll"
	"github.com/loadgate/loadgate/units"
)

// kernelFragments is false, since it refuses a whole packet that is too large.
const kernelFragments = false

// rawSockets send whole IP packets.
type rawSockets struct {
	sources []source
	// A packet for a host that is switched off stays in its socket's buffer until ARP
	// gives up. So those for the core, and with them the reports, have sockets of their own.
	out, toCore senders
	sendOnly    []int
}

type senders struct{ v4, v6 *mmsg.Sender } // the last loses all if the machine has no IPv6

type option struct{ level, name, value int }

func openRaw(transit bool) (*rawSockets, error) {
	r := &rawSockets{}
	options4 := []option{{unix.IPPROTO_IP, unix.IP_HDRINCL, 1}, {unix.IPPROTO_IP, unix.IP_PKTINFO, 1}}
	whole6 := []option{{unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1}, {unix.IPPROTO_IPV6, unix.IPV6_FREEBIND, 1}}
	bare6 := []option{whole6[0], {unix.IPPROTO_IPV6, unix.IPV6_RECVHOPLIMIT, 1}, {unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS, 1}}
	if transit {
		const alertForRSVP = 1 // RFC 2711 §2.1
		options4 = append(options4, option{unix.IPPROTO_IP, unix.IP_ROUTER_ALERT, 1})
		// Without the first, it would take the packets of every network namespace.
		whole6 = append(whole6, option{unix.IPPROTO_IPV6, unix.IPV6_ROUTER_ALERT_ISOLATE, 1}, option{unix.IPPROTO_IPV6, unix.IPV6_ROUTER_ALERT, alertForRSVP})
	}
	fd4, err := r.open(unix.AF_INET, iphdr.RSVP, options4)
	fd6 := -1
	if err == nil {
		// IPv6 gives packets in transit only to the one socket, and those that end here only to the other.
		fd6, err = r.open(unix.AF_INET6, unix.IPPROTO_RAW, whole6)
		if err == nil {
			_, err = r.open(unix.AF_INET6, iphdr.RSVP, bare6)
		}
	}
	r.out = senders{mmsg.NewSender(fd4), mmsg.NewSender(fd6)}
	r.toCore = senders{r.openSender(unix.AF_INET, fd4, transit), r.openSender(unix.AF_INET6, fd6, transit)}
	switch {
	case err == nil, errors.Is(err, unix.EAFNOSUPPORT):
		return r, nil
	case errors.Is(err, os.ErrPermission):
		return r, fmt.Errorf("open an RSVP socket: %w; run as root, or with CAP_NET_RAW", os.ErrPermission)
	}
	return r, fmt.Errorf("open an RSVP socket: %w", err)
}

func (r *rawSockets) open(family, protocol int, options []option) (fd int, err error) {
	fd, err = unix.Socket(family, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return -1, err
	}
	s := &rawSocket{File: os.NewFile(uintptr(fd), "rsvp"), bare: family == unix.AF_INET6 && protocol == iphdr.RSVP, batch: mmsg.NewBatch(64, 1<<16, 128)}
	r.sources = append(r.sources, s)
	mmsg.GrowReadBuffer(fd, socketBuffer)
	mmsg.GrowWriteBuffer(fd, socketBuffer)
	for _, o := range options {
		err = errors.Join(err, unix.SetsockoptInt(fd, o.level, o.name, o.value))
	}
	if err == nil {
		s.reader, err = poll.NewReader(s, s.batch.Read)
	}
	return fd, err
}

// openSender returns one on a socket of its own, if that is wanted and to be had, and else on the shared one.
func (r *rawSockets) openSender(family, shared int, own bool) *mmsg.Sender {
	if !own {
		return mmsg.NewSender(shared)
	}
	fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return mmsg.NewSender(shared)
	}
	mmsg.GrowWriteBuffer(fd, socketBuffer)
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_FREEBIND, 1) // IPv4 needs none
	r.sendOnly = append(r.sendOnly, fd)
	return mmsg.NewSender(fd)
}

func (r *rawSockets) closeSenders() {
	for _, fd := range r.sendOnly {
		_ = unix.Close(fd)
	}
	r.sendOnly = nil
}

// write sends a packet by its destination's route, or else by an exit.
func (r *rawSockets) write(packet []byte, dst netip.Addr, by exit, toCore bool) {
	senders := r.out
	if toCore {
		senders = r.toCore
	}
	// With its own header, the packet's address only picks the neighbour.
	next := cmp.Or(by.via, dst)
	var control []byte
	if dst.Is4() {
		if by.iface != 0 {
			control = unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(by.iface)})
		}
		senders.v4.Add(packet, next, control)
		return
	}
	if by.iface != 0 {
		// IPv6 needs a route even so. Where a link has no next hop, the source finds the policy rule's.
		info := unix.Inet6Pktinfo{Ifindex: uint32(by.iface)}
		if !by.via.IsValid() {
			info.Addr = [16]byte(packet[8:])
		}
		control = unix.PktInfo6(&info)
	}
	senders.v6.Add(packet, next, control)
}

// flush sends what has been written, and returns how much has ever failed.
func (r *rawSockets) flush() (lost uint64) {
	for _, s := range []*mmsg.Sender{r.toCore.v4, r.toCore.v6, r.out.v4, r.out.v6} {
		s.Flush()
		lost += s.Lost
	}
	return lost
}

// sendNow fails where a write would wait for room in the socket's buffer.
func sendNow(conn *net.UDPConn, message []byte, to netip.AddrPort) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var errno unix.Errno
	err = raw.Control(func(fd uintptr) { errno = mmsg.SendTo(fd, message, to) })
	if errno != 0 {
		return errno
	}
	return err
}

type rawSocket struct {
	*os.File
	bare      bool // its packets come without their IP header
	reader    *poll.Reader
	batch     *mmsg.Batch
	datagrams []datagram
}

func (s *rawSocket) read() ([]datagram, error) {
	count, err := s.reader.Read()
	if _, icmp := errors.AsType[unix.Errno](err); err != nil && !icmp { // a socket's own error is only news of an ICMP message
		return nil, err
	}
	s.datagrams = s.datagrams[:0]
	for i := range count {
		var d datagram
		if data := s.batch.Data(i); s.bare {
			d.Src, d.Raw, d.Size = s.batch.From(i).Addr().WithZone(""), data, units.Size(40+len(data))
		} else {
			d = fromIP(data, 0)
		}
		d.readControl(s.batch.Control(i))
		s.datagrams = append(s.datagrams, d)
	}
	return s.datagrams, nil
}

func (d *datagram) readControl(control []byte) {
	for len(control) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil || len(data) < 4 {
			return
		}
		switch word := binary.NativeEndian.Uint32(data); (option{level: int(header.Level), name: int(header.Type)}) {
		case option{level: unix.IPPROTO_IP, name: unix.IP_PKTINFO}:
			d.Interface = int(word)
		case option{level: unix.IPPROTO_IPV6, name: unix.IPV6_PKTINFO}:
			info := (*unix.Inet6Pktinfo)(unsafe.Pointer(&data[0]))
			d.Dst, d.Interface = netip.AddrFrom16(info.Addr), int(info.Ifindex)
		case option{level: unix.IPPROTO_IPV6, name: unix.IPV6_HOPLIMIT}:
			d.TTL = uint8(word)
		case option{level: unix.IPPROTO_IPV6, name: unix.IPV6_TCLASS}:
			d.DSCP, d.ECN = uint8(word>>2), ecn.Codepoint(word&0b11)
		}
		control = rest
	}
}
