// Package sockets evens out what the systems' datagram sockets do differently.
package sockets

import (
	"net/netip"

	"golang.org/x/net/ipv6"
)

type buffered interface {
	SetReadBuffer(bytes int) error
	SetWriteBuffer(bytes int) error
}

// GrowBuffers takes what the system allows, up to size. Linux cuts a request down, but the BSDs refuse it.
func GrowBuffers(conn buffered, size int) {
	for size > 0 && (conn.SetReadBuffer(size) != nil || conn.SetWriteBuffer(size) != nil) {
		size /= 2
	}
}

// From returns the control message that has a datagram sent from an address. It is empty where the system has none.
func From(src netip.Addr) []byte {
	if src.Is4() {
		return fromIPv4(src)
	}
	return (&ipv6.ControlMessage{Src: src.AsSlice()}).Marshal()
}
