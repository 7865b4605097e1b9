package sockets

import (
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Control returns a control message.
func Control(level, kind int32, data []byte) []byte {
	message := make([]byte, unix.CmsgSpace(len(data)))
	header := (*unix.Cmsghdr)(unsafe.Pointer(&message[0]))
	header.Level, header.Type = level, kind
	header.SetLen(unix.CmsgLen(len(data)))
	copy(message[unix.CmsgLen(0):], data)
	return message
}

func fromIPv4(src netip.Addr) []byte {
	return Control(unix.IPPROTO_IP, unix.IP_SENDSRCADDR, src.AsSlice())
}
