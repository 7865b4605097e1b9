package transport

import (
	"cmp"
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/iphdr"
)

// A message larger than the MTU goes in fragments of IP (RFC 2205 §3.3). The kernel
// reassembles them, but for those of IPv6 that it takes off their way.

const (
	// IPv6's go at the size that any link takes, since no router can divide them again.
	leastMTU4, leastMTU6 = 576, 1280
	fragmentHeader       = 44

	maxPartial, maxFragments = 64, 64
	partialFor               = time.Second
)

// fragment takes headers from appendIPHeader. Router Alert is in every fragment.
func fragment(headers, message []byte, mtu int, id uint32) (parts [][]byte) {
	be, is6 := binary.BigEndian, headers[0]>>4 == 6
	offset := uint16(0)
	for data := range slices.Chunk(message, (mtu-len(headers)-8)&^7) {
		part, more := slices.Clone(headers), uint16(0)
		if int(offset)+len(data) < len(message) {
			more = 1
		}
		if is6 {
			next := map[bool]int{false: 6, true: 40}[len(headers) > 40]
			part = be.AppendUint32(be.AppendUint16(append(part, part[next], 0), offset|more), id)
			part[next] = fragmentHeader
		} else {
			be.PutUint32(part[4:], (id|1)<<16|uint32(more<<13|offset/8)) // the kernel would replace an id of 0
		}
		parts, offset = append(parts, append(part, data...)), offset+uint16(len(data))
	}
	return parts
}

type reassembler struct{ partial map[datagramID]*partial }

type datagramID struct {
	src, dst netip.Addr
	iface    int
	id       uint32
}

type partial struct {
	parts map[int][]byte // by offset
	size  int            // once the last has come
	until time.Duration
}

// reassemble takes a datagram whose Raw begins with IPv6's fragment header, and reports whether it has made it whole.
func (r *reassembler) reassemble(now time.Duration, d *datagram) bool {
	if len(d.Raw) <= 8 || d.Raw[0] != iphdr.RSVP {
		return false
	}
	position, data := int(binary.BigEndian.Uint16(d.Raw[2:])), d.Raw[8:]
	key, offset := datagramID{d.Src, d.Dst, d.Interface, binary.BigEndian.Uint32(d.Raw[4:])}, position&^7
	p := r.partialFor(now, key)
	if len(p.parts) == maxFragments || offset+len(data) > 1<<16 {
		return false
	}
	p.parts[offset] = slices.Clone(data)
	if position&1 == 0 {
		p.size = offset + len(data)
	}
	length := 0
	for p.parts[length] != nil {
		length += len(p.parts[length])
	}
	if p.size == 0 || length != p.size {
		return false
	}
	delete(r.partial, key)
	d.Raw = make([]byte, 0, length)
	for len(d.Raw) < length {
		d.Raw = append(d.Raw, p.parts[len(d.Raw)]...)
	}
	return true
}

// partialFor finds or adds one. The oldest makes room.
func (r *reassembler) partialFor(now time.Duration, key datagramID) *partial {
	if p := r.partial[key]; p != nil && now < p.until {
		return p
	}
	if r.partial == nil {
		r.partial = map[datagramID]*partial{}
	}
	if len(r.partial) >= maxPartial {
		delete(r.partial, slices.MinFunc(slices.Collect(maps.Keys(r.partial)), func(a, b datagramID) int { return cmp.Compare(r.partial[a].until, r.partial[b].until) }))
	}
	r.partial[key] = &partial{parts: map[int][]byte{}, until: now + partialFor}
	return r.partial[key]
}
