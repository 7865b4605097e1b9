//go:build !linux

package transport

import (
	"net"
	"net/netip"
)

// sendNow is a plain write. The BSDs fail one for which there is no room, and do not wait.
func sendNow(conn *net.UDPConn, message []byte, to netip.AddrPort) error {
	_, err := conn.WriteToUDPAddrPort(message, to)
	return err
}

// sourceTowards returns the address that a socket would send from, if there is a route. An own address is its own source.
func sourceTowards(dst netip.Addr) netip.Addr {
	if own, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(dst, 0))); err == nil {
		_ = own.Close()
		return dst
	}
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(dst, RouterPort))) // this sends nothing
	if err != nil {
		return netip.Addr{}
	}
	defer conn.Close()
	local, _ := conn.LocalAddr().(*net.UDPAddr)
	return addrOf(local.IP)
}
