//go:build !linux

package stream

import (
	"net"
	"net/netip"
)

func newReadFunc(conn *net.UDPConn) (readFunc, error) {
	payload, control := make([]byte, maxDatagram), make([]byte, maxControl)
	return func() ([]byte, []byte, netip.AddrPort, error) {
		n, controlSize, _, src, err := conn.ReadMsgUDPAddrPort(payload, control)
		if err != nil {
			return nil, nil, src, err
		}
		return payload[:n], control[:controlSize], src, nil
	}, nil
}

func write(conn *net.UDPConn, payload []byte, to netip.AddrPort) error {
	_, err := conn.WriteToUDPAddrPort(payload, to)
	return err
}
