//go:build !linux

package stream

import "net"

func askForDetails(*net.UDPConn) error { return nil }
func readDetails([]byte, *Packet)      {}
