package mmsg

import (
	"encoding/binary"
	"net/netip"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// address has room for that of either version of IP.
type address unix.RawSockaddrInet6

func (a *address) v4() *unix.RawSockaddrInet4 { return (*unix.RawSockaddrInet4)(unsafe.Pointer(a)) }
func (a *address) port() []byte               { return (*[2]byte)(unsafe.Pointer(&a.Port))[:] }

// set takes a zone only as the index of an interface.
func (a *address) set(to netip.AddrPort) (size uint32) {
	if to.Addr().Is4() {
		*a.v4(), size = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: to.Addr().As4()}, unix.SizeofSockaddrInet4
	} else {
		*a, size = address{Family: unix.AF_INET6, Addr: to.Addr().As16()}, unix.SizeofSockaddrInet6
	}
	if zone := to.Addr().Zone(); zone != "" {
		index, _ := strconv.ParseUint(zone, 10, 32)
		a.Scope_id = uint32(index)
	}
	binary.BigEndian.PutUint16(a.port(), to.Port())
	return size
}

func (a *address) get() netip.AddrPort {
	addr := netip.AddrFrom16(a.Addr)
	if a.Family == unix.AF_INET {
		addr = netip.AddrFrom4(a.v4().Addr)
	} else if a.Scope_id != 0 {
		addr = addr.WithZone(strconv.Itoa(int(a.Scope_id)))
	}
	return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(a.port()))
}
