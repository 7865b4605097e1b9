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

func (*rawSockets) closeSenders() {}
