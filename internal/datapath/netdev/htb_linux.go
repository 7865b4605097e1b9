package netdev

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// From linux/pkt_sched.h and pkt_cls.h.
const (
	htbParms, htbInit, htbRate64, htbCeil64             = 1, 2, 6, 7
	u32Class, u32Hash, u32Link, u32Divisor, u32Selector = 1, 2, 3, 4, 5
	u32Terminal                                         = 1
)

const (
	htbHandle = ownHandle + 1<<16
	// MaxClass is the highest number of a class, or of a filter: u32 has 12 bits for it.
	MaxClass = 0xffe

	// DropClass holds nothing, and so drops all.
	DropClass                        = 0xfffd
	signallingClass, bestEffortClass = 0xfffe, 0xffff
	create                           = netlink.Acknowledge | netlink.Create
)

// InstallHTB puts HTB behind the rate limit. RSVP goes first, then the classes,
// each up to its rate, and then all the rest.
func (s *Shaper) InstallHTB(link aqm.Link) error {
	err := errors.Join(
		s.addHTB(),
		s.setClass(signallingClass, 0, link.Rate/10, link.Buffer, link.Buffer),
		s.setClass(DropClass, 7, link.Rate, s.Burst, 1),
		s.setClass(bestEffortClass, 7, 2*link.Rate, s.Burst, link.Buffer),
	)
	for _, f := range families {
		at := tcmsg{parent: htbHandle, info: f.info()}
		for _, keys := range f.signallingKeys() {
			err = errors.Join(err, s.add(unix.RTM_NEWTFILTER, at, "u32", func(options *netlink.AttributeEncoder) {
				options.Uint32(u32Class, htbHandle|signallingClass)
				options.Bytes(u32Selector, selector(u32Terminal, 0, keys...))
			}))
		}
		err = errors.Join(err, s.addTable(f, f.table, 256, f.ports), s.addTable(f, f.portless, 1, 0))
	}
	if err != nil {
		return fmt.Errorf("install HTB on %s: %w", s.iface.Name, err)
	}
	return nil
}

// addTable adds one that all packets are looked up in, after those before it.
func (s *Shaper) addTable(f family, table, slots uint32, hashed int16) error {
	return errors.Join(
		s.add(unix.RTM_NEWTFILTER, tcmsg{handle: table, parent: htbHandle, info: f.info()}, "u32", func(options *netlink.AttributeEncoder) {
			options.Uint32(u32Divisor, slots)
		}),
		s.add(unix.RTM_NEWTFILTER, tcmsg{parent: htbHandle, info: f.info()}, "u32", func(options *netlink.AttributeEncoder) {
			options.Uint32(u32Link, table)
			options.Bytes(u32Selector, selector(0, hashed, key{}))
		}),
	)
}

func (s *Shaper) add(kind netlink.HeaderType, at tcmsg, name string, encode func(options *netlink.AttributeEncoder)) error {
	attrs := netlink.NewAttributeEncoder()
	attrs.String(tcaKind, name)
	attrs.Nested(tcaOptions, func(options *netlink.AttributeEncoder) error { encode(options); return nil })
	return s.change(kind, create, at, attrs)
}

func (s *Shaper) change(kind netlink.HeaderType, flags netlink.HeaderFlags, at tcmsg, attrs *netlink.AttributeEncoder) error {
	data, err := attrs.Encode()
	if err == nil {
		_, err = s.execute(kind, flags, at, data)
	}
	return err
}

func words(values ...uint32) (b []byte) {
	for _, v := range values {
		b = native.AppendUint32(b, v)
	}
	return b
}

// SetClass adds or changes a class from 1 to MaxClass. What exceeds its rate and
// burst waits, as far as a second burst.
func (s *Shaper) SetClass(class uint16, rate units.Rate, burst units.Size) error {
	return s.setClass(class, 1, rate, burst, max(burst, 2*units.Size(s.iface.MTU)))
}

func (s *Shaper) setClass(class uint16, priority uint32, rate units.Rate, burst, buffer units.Size) error {
	perSecond, ticks := uint64(max(rate.BytesPerSecond(), 1)), uint32(min(max(rate, 8).TimeFor(burst)>>6, math.MaxUint32))
	spec := append([]byte{0, linkLayerEthernet, 0, 0, 0, 0, 0, 0}, words(uint32(min(perSecond, math.MaxUint32)))...)
	id := htbHandle | uint32(class)
	if err := s.add(unix.RTM_NEWTCLASS, tcmsg{handle: id, parent: rootParent}, "htb", func(options *netlink.AttributeEncoder) {
		options.Bytes(htbParms, slices.Concat(spec, spec, words(ticks, ticks, uint32(s.iface.MTU), 0, priority))) // struct tc_htb_opt
		options.Uint64(htbRate64, perSecond)
		options.Uint64(htbCeil64, perSecond)
	}); err != nil {
		return err
	}
	attrs := netlink.NewAttributeEncoder()
	attrs.String(tcaKind, "bfifo")
	attrs.Uint32(tcaOptions, uint32(min(buffer, units.GB)))
	return s.change(unix.RTM_NEWQDISC, create|netlink.Replace, tcmsg{parent: id}, attrs)
}

// RemoveClass removes a class that has no filters left.
func (s *Shaper) RemoveClass(class uint16) error {
	_, err := s.execute(unix.RTM_DELTCLASS, netlink.Acknowledge, tcmsg{handle: htbHandle | uint32(class)}, nil)
	return err
}

// BestEffortStats returns the figures of what is in no class.
func (s *Shaper) BestEffortStats() (ShaperStats, error) {
	q, err := s.qdiscAt(htbHandle | bestEffortClass)
	return q.stats, err
}

// family says where an IP version has its fields, and where its filters are.
type family struct {
	ethertype, priority uint16
	table               uint32 // hashed by the low byte of the source port
	portless            uint32 // the table of the flows that have none
	protocol, addresses int32
	ports               int16
}

var families = [...]family{
	{ethertype: unix.ETH_P_IP, priority: 1, table: 2 << 20, portless: 4 << 20, protocol: 9, addresses: 12, ports: 20},
	{ethertype: unix.ETH_P_IPV6, priority: 2, table: 3 << 20, portless: 5 << 20, protocol: 6, addresses: 8, ports: 40},
}

func familyOf(addr netip.Addr) family {
	if addr.Is4() {
		return families[0]
	}
	return families[1]
}

func (f family) info() uint32 {
	return uint32(f.priority)<<16 | uint32(native.Uint16(binary.BigEndian.AppendUint16(nil, f.ethertype)))
}

// key matches a word of the packet.
type key struct {
	mask, value uint32
	offset      int32
}

func (f family) protocolKey(protocol uint8) key {
	shift := 24 - 8*(f.protocol%4)
	return key{0xff << shift, uint32(protocol) << shift, f.protocol &^ 3}
}

// signallingKeys has those of each form of RSVP. With IPv6, Router Alert and a fragment's header may come first, with 8 bytes each.
func (f family) signallingKeys() (forms [][]key) {
	const hopByHop, fragment = 0, 44
	forms = [][]key{{f.protocolKey(iphdr.RSVP)}}
	if f.ethertype == unix.ETH_P_IP {
		return forms
	}
	for _, chain := range [][]uint8{{hopByHop, iphdr.RSVP}, {fragment, iphdr.RSVP}, {hopByHop, fragment, iphdr.RSVP}} {
		keys := []key{f.protocolKey(chain[0])}
		for i, next := range chain[1:] {
			keys = append(keys, key{0xff << 24, uint32(next) << 24, 40 + 8*int32(i)})
		}
		forms = append(forms, keys)
	}
	return forms
}

// selector is a struct tc_u32_sel. If ports is set, it hashes by what lies there.
func selector(flags uint8, ports int16, keys ...key) []byte {
	b := native.AppendUint16([]byte{flags, 0, uint8(len(keys)), 0, 0, 0, 0, 0, 0, 0}, uint16(ports))
	b = append(b, 0, 0, 0, 0)
	if ports != 0 {
		b[13] = 0xff
	}
	for _, k := range keys {
		b = append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, k.mask), k.value), words(uint32(k.offset), 0)...)
	}
	return b
}

func (f family) filterAt(flow rsvp.Flow, number uint16) tcmsg {
	slot := f.table | uint32(flow.Src.Port()&0xff)<<12
	if flow.Src.Port() == 0 {
		slot = f.portless
	}
	return tcmsg{handle: slot | uint32(number), parent: htbHandle, info: f.info()}
}

// AddFilter sends a flow to a class. Filters have numbers from 1 to MaxClass.
// A packet with IP options or extension headers does not match.
func (s *Shaper) AddFilter(number uint16, flow rsvp.Flow, class uint16) error {
	f := familyOf(flow.Src.Addr())
	keys, ports := []key{f.protocolKey(flow.Protocol)}, key{math.MaxUint32, uint32(flow.Src.Port())<<16 | uint32(flow.Dst.Port()), int32(f.ports)}
	if flow.Src.Port() == 0 && s.AnySourcePort {
		ports.mask = math.MaxUint16
	}
	if iphdr.HasPorts(flow.Protocol) {
		keys = append(keys, ports)
	}
	for i, word := range slices.Collect(slices.Chunk(append(flow.Src.Addr().AsSlice(), flow.Dst.Addr().AsSlice()...), 4)) {
		keys = append(keys, key{math.MaxUint32, binary.BigEndian.Uint32(word), f.addresses + 4*int32(i)})
	}
	if flow.Src.Addr().Is4() { // no options, and not a fragment
		keys = append(keys, key{0x0f << 24, 5 << 24, 0}, key{0x3fff, 0, 4})
	}
	at := f.filterAt(flow, number)
	return s.add(unix.RTM_NEWTFILTER, at, "u32", func(options *netlink.AttributeEncoder) {
		options.Uint32(u32Hash, at.handle&^0xfff)
		options.Uint32(u32Class, htbHandle|uint32(class))
		options.Bytes(u32Selector, selector(u32Terminal, 0, keys...))
	})
}

// RemoveFilter removes what AddFilter has added.
func (s *Shaper) RemoveFilter(number uint16, flow rsvp.Flow) error {
	attrs := netlink.NewAttributeEncoder()
	attrs.String(tcaKind, "u32")
	return s.change(unix.RTM_DELTFILTER, netlink.Acknowledge, familyOf(flow.Src.Addr()).filterAt(flow, number), attrs)
}

// HasHTB reports whether what InstallHTB has made is still there.
func (s *Shaper) HasHTB() bool {
	child, _ := s.qdiscAt(ownHandle | 1)
	return child.kind == "htb"
}
