package transport

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"time"
)

// The programs on a gateway or a router are its neighbours on the loopback
// interface. They speak to it over UDP, and it treats them as hosts on an edge.

var loopback4 = netip.AddrFrom4([4]byte{127, 0, 0, 1})

func loopbackLike(addr netip.Addr) netip.Addr {
	if addr.Is4() {
		return loopback4
	}
	return netip.IPv6Loopback()
}

// LocalRouter returns the address of a gateway or a router that runs on this machine, if one does.
func LocalRouter() (router netip.Addr, found bool) {
	if !forwards() { // there any user could take the port, and with it every program's RSVP
		return router, false
	}
	conn, err := net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(loopback4, RouterPort)))
	if err != nil {
		return router, false
	}
	defer conn.Close()
	// A router does not answer, but a closed port does at once.
	message, _ := hello().MarshalBinary()
	_, err = conn.Write(message)
	if err == nil {
		_ = conn.SetReadDeadline(time.Now().Add(20 * time.Millisecond))
		_, err = conn.Read(message)
	}
	return loopback4, errors.Is(err, os.ErrDeadlineExceeded)
}
