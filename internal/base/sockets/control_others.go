//go:build !freebsd

package sockets

import (
	"net/netip"

	"golang.org/x/net/ipv4"
)

func fromIPv4(src netip.Addr) []byte { return (&ipv4.ControlMessage{Src: src.AsSlice()}).Marshal() }
