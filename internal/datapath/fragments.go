package datapath

import (
	"encoding/binary"
	"net/netip"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/units"
)

// Only its first fragment has a datagram's ports, and with UDP also its length. So that
// one is policed and counted as the whole, and the others follow it.

const (
	datagramSlots = 1024
	// A datagram may have one more fragment for so many of its bytes. That bounds the headers that no bucket pays for.
	bytesPerFragment = 512
)

// datagram is a reserved one whose other fragments are yet to come.
type datagram struct {
	src, dst         netip.Addr
	id               uint32
	bytes, fragments int
}

// widen makes p the whole datagram, if f is the first fragment of one, and returns what is left of that.
func widen(p *lcg.Packet, f *iphdr.Fragment) (rest datagram, widened bool) {
	if !f.First || f.Protocol != iphdr.UDP || len(f.Data) < 8 {
		return rest, false
	}
	be, src, dst := binary.BigEndian, p.Flow.Src.Addr(), p.Flow.Dst.Addr()
	length := int(be.Uint16(f.Data[4:]))
	p.Flow.Src, p.Flow.Dst, p.Flow.Protocol = netip.AddrPortFrom(src, be.Uint16(f.Data)), netip.AddrPortFrom(dst, be.Uint16(f.Data[2:])), iphdr.UDP
	p.Size = max(p.Size, units.Size(f.Headers+length))
	return datagram{src, dst, f.ID, max(length-len(f.Data), 0), length / bytesPerFragment}, true
}

// take reports whether f is one of the fragments that are yet to come.
func (d *datagram) take(p *lcg.Packet, f *iphdr.Fragment) bool {
	if f.Protocol != iphdr.UDP || f.ID != d.id || p.Flow.Src.Addr() != d.src || p.Flow.Dst.Addr() != d.dst || len(f.Data) > d.bytes || d.fragments == 0 {
		return false
	}
	d.bytes, d.fragments = d.bytes-len(f.Data), d.fragments-1
	return true
}
