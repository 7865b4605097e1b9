//go:build !(linux || freebsd || darwin)

package stream

import "net"

// ReadsECN says whether a Datagram has its ECN bits on this system.
const ReadsECN = false

func askForDetails(*net.UDPConn, bool) error { return nil }
func (*Datagram) readDetails([]byte)         {}
