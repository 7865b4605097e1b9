package transport

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

// rawSockets is one for IPv4: FreeBSD has no way to take IPv6 RSVP in transit.
type rawSockets struct {
	sources []source
	*net.IPConn
	packet, control []byte
	lost            uint64
}

func openRaw(transit bool) (*rawSockets, error) {
	conn, err := net.ListenIP("ip4:46", nil)
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("open an RSVP socket: %w; run as root", os.ErrPermission)
	}
	if err != nil {
		return nil, fmt.Errorf("open an RSVP socket: %w", err)
	}
	r := &rawSockets{IPConn: conn, packet: make([]byte, 1<<16), control: ipv4.NewControlMessage(ipv4.FlagInterface)}
	r.sources = []source{r}
	_ = conn.SetReadBuffer(1 << 20) // within the default kern.ipc.maxsockbuf
	options := []int{unix.IP_HDRINCL, unix.IP_RECVIF}
	if transit {
		options = append(options, unix.IP_RSVP_ON)
	}
	raw, err := conn.SyscallConn()
	if err == nil {
		_ = raw.Control(func(fd uintptr) {
			for _, option := range options {
				err = errors.Join(err, unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, option, 1))
			}
		})
	}
	if err != nil {
		return r, fmt.Errorf("set up the RSVP socket (only one program may route RSVP): %w", err)
	}
	return r, nil
}

func (r *rawSockets) read() ([]datagram, error) {
	n, controlSize, _, _, err := r.ReadMsgIP(r.packet, r.control)
	if err != nil {
		return nil, err
	}
	var details ipv4.ControlMessage
	_ = details.Parse(r.control[:controlSize]) // with no interface, the message is only relayed
	d := fromIP(r.packet[:n], details.IfIndex)
	d.seized = r.packet[:n]
	return []datagram{d}, nil
}

func (r *rawSockets) write(packet []byte, dst netip.Addr, _ exit, _ bool) {
	if _, err := r.WriteToIP(packet, &net.IPAddr{IP: dst.AsSlice()}); err != nil {
		r.lost++
	}
}

func (r *rawSockets) flush() (lost uint64) { return r.lost }
