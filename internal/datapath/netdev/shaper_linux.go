package netdev

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/units"
)

// From linux/rtnetlink.h, pkt_sched.h and gen_stats.h.
const (
	tcaKind, tcaOptions, tcaStats2, tcaStab = 1, 2, 7, 8
	tbfParms, tbfRate64, tbfBurst           = 1, 4, 6
	stabBase                                = 1
	statsBasic, statsQueue, statsPackets64  = 1, 3, 8
	rootParent                              = 0xffffffff
	linkLayerEthernet                       = 1
	tcmsgSize                               = 20
)

// ownHandle, "LG" in ASCII, tells our qdisc from anybody else's.
const ownHandle = 0x4c47 << 16

var native = binary.NativeEndian

// Shaper is a TBF qdisc at the root of an interface. It counts IP bytes.
type Shaper struct {
	Burst units.Size
	// AnySourcePort has the filter of a sender with port 0 match all its ports.
	AnySourcePort bool
	iface         net.Interface
	conn          *netlink.Conn
	// link, replace and child are what it was last told.
	link    aqm.Link
	replace bool
	child   Child
	absent  bool
	// drops are the last seen, and earlierDrops those of the qdiscs that somebody has removed.
	drops, earlierDrops uint32
}

// Burst is how far an interface may run ahead of its rate. With less, the
// kernel's timers would keep it from reaching that rate.
func Burst(iface net.Interface, rate units.Rate) units.Size {
	return max(rate.SizeIn(2400*time.Microsecond), units.Size(iface.MTU)+100)
}

// ShaperStats are the kernel's figures.
type ShaperStats struct {
	Sent fifo.Volume
	// Packets and Backlog are what waits.
	Packets uint32
	Backlog units.Size
	Drops   uint32
}

// NewShaper limits an interface to the link's rate. It replaces the kernel's
// default qdisc or one that loadgate left behind, and any other only if told to.
func NewShaper(iface net.Interface, link aqm.Link, replace bool) (*Shaper, error) {
	s, err := openShaper(iface)
	if err != nil {
		return nil, err
	}
	s.link, s.replace = link, replace
	if err := s.install(); err != nil {
		_ = s.conn.Close()
		return nil, fmt.Errorf("limit the rate of %s: %w", iface.Name, err)
	}
	return s, nil
}

// NoShaper stands for the one that an interface is not to have. It only removes one that a killed daemon has left.
func NoShaper(iface net.Interface) (*Shaper, error) {
	s, err := openShaper(iface)
	if err != nil {
		return nil, err
	}
	s.absent = true
	if root, _ := s.root(); root.handle == ownHandle {
		if err := s.remove(ownHandle); err != nil {
			return nil, errors.Join(fmt.Errorf("remove the old rate limit of %s: %w", iface.Name, err), s.conn.Close())
		}
	}
	return s, nil
}

func openShaper(iface net.Interface) (*Shaper, error) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	return &Shaper{iface: iface, conn: conn}, nil
}

// Restore puts the qdisc back if it is gone, and its rate if that has been changed. It reports whether it had to.
func (s *Shaper) Restore() (restored bool, err error) {
	if s.absent {
		return false, nil
	}
	root, err := s.root()
	switch {
	case err != nil:
	case root.handle != ownHandle || s.lacksChild():
		s.earlierDrops, restored, err = s.drops, true, s.install()
	case root.rate != uint32(min(s.link.Rate.BytesPerSecond(), math.MaxUint32)):
		restored, err = true, s.Change(s.link)
	}
	if err != nil {
		return false, fmt.Errorf("limit the rate of %s: %w", s.iface.Name, err)
	}
	return restored, nil
}

func (s *Shaper) install() error {
	root, err := s.root()
	switch {
	case err != nil, root.handle == 0:
	case root.handle == ownHandle:
		// A plain one stays, with the packets that wait in it.
		if child, _ := s.qdiscAt(ownHandle | 1); child.handle != 0 {
			err = s.remove(ownHandle)
		}
	case s.replace:
		err = s.remove(root.handle)
	default:
		err = fmt.Errorf("it has a %s qdisc that loadgate did not make; remove it with \"tc qdisc del dev %s root\", or set replace_qdisc = true", root.kind, s.iface.Name)
	}
	if err == nil {
		err = s.Change(s.link)
	}
	if err != nil {
		return err
	}
	return s.installChild()
}

// Change sets the rate. The packets that wait, and the kernel's figures, stay.
func (s *Shaper) Change(link aqm.Link) error {
	if s.absent {
		return nil
	}
	s.link, s.Burst = link, Burst(s.iface, link.Rate)
	rate := uint64(link.Rate.BytesPerSecond())
	parms := make([]byte, 36) // struct tc_tbf_qopt
	parms[1] = linkLayerEthernet
	native.PutUint32(parms[8:], uint32(min(rate, math.MaxUint32)))
	native.PutUint32(parms[24:], uint32(s.backstop()))

	attrs := netlink.NewAttributeEncoder()
	attrs.String(tcaKind, "tbf")
	attrs.Nested(tcaOptions, func(options *netlink.AttributeEncoder) error {
		options.Bytes(tbfParms, parms)
		options.Uint32(tbfBurst, uint32(s.Burst))
		if rate > math.MaxUint32 {
			options.Uint64(tbfRate64, rate)
		}
		return nil
	})
	attrs.Nested(tcaStab, func(stab *netlink.AttributeEncoder) error {
		spec := make([]byte, 24) // struct tc_sizespec
		native.PutUint32(spec[4:], uint32(-int32(LinkHeaderSize(s.iface))))
		stab.Bytes(stabBase, spec)
		return nil
	})
	return s.change(unix.RTM_NEWQDISC, create|netlink.Replace, ownRoot, attrs)
}

// Name is its interface's.
func (s *Shaper) Name() string { return s.iface.Name }

// LinkHeaderSize returns the size of the header in front of IP on an interface.
func LinkHeaderSize(iface net.Interface) int {
	if len(iface.HardwareAddr) == 6 || iface.Flags&net.FlagLoopback != 0 {
		return 14
	}
	return 0
}

// tcmsg says which qdisc, class or filter a message is about.
type tcmsg struct{ handle, parent, info uint32 }

var ownRoot = tcmsg{handle: ownHandle, parent: rootParent}

func (s *Shaper) execute(kind netlink.HeaderType, flags netlink.HeaderFlags, at tcmsg, attrs []byte) ([]netlink.Message, error) {
	data := append(words(0, uint32(s.iface.Index), at.handle, at.parent, at.info), attrs...)
	return s.conn.Execute(netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: data})
}

type qdisc struct {
	handle uint32
	kind   string
	rate   uint32 // in bytes a second, if it is a TBF
	stats  ShaperStats
}

func (s *Shaper) root() (qdisc, error) { return s.qdiscAt(rootParent) }

// qdiscAt asks for one qdisc alone, so that others cannot get in the way.
func (s *Shaper) qdiscAt(parent uint32) (q qdisc, err error) {
	// The kernel describes no built-in qdisc, so only the acknowledgement is sure to come.
	replies, err := s.execute(unix.RTM_GETQDISC, netlink.Echo|netlink.Acknowledge, tcmsg{parent: parent}, nil)
	if err != nil || replies[0].Header.Type != unix.RTM_NEWQDISC {
		return q, err
	}
	if _, err := s.conn.Receive(); err != nil {
		return q, err
	}
	q.handle = native.Uint32(replies[0].Data[8:])
	attrs, err := netlink.NewAttributeDecoder(replies[0].Data[tcmsgSize:])
	if err != nil {
		return q, err
	}
	for attrs.Next() {
		switch attrs.Type() {
		case tcaKind:
			q.kind = attrs.String()
		case tcaOptions:
			if q.kind == "tbf" {
				attrs.Nested(q.decodeRate)
			}
		case tcaStats2:
			attrs.Nested(q.stats.decode)
		}
	}
	return q, attrs.Err()
}

func (q *qdisc) decodeRate(attrs *netlink.AttributeDecoder) error {
	for attrs.Next() {
		if b := attrs.Bytes(); attrs.Type() == tbfParms && len(b) >= 12 {
			q.rate = native.Uint32(b[8:])
		}
	}
	return nil
}

func (s *ShaperStats) decode(attrs *netlink.AttributeDecoder) error {
	for attrs.Next() {
		switch b := attrs.Bytes(); {
		case attrs.Type() == statsBasic && len(b) >= 12: // struct gnet_stats_basic
			s.Sent = fifo.Volume{Bytes: native.Uint64(b), Packets: uint64(native.Uint32(b[8:]))}
		case attrs.Type() == statsPackets64 && len(b) >= 8:
			s.Sent.Packets = native.Uint64(b)
		case attrs.Type() == statsQueue && len(b) >= 12: // struct gnet_stats_queue
			s.Packets, s.Backlog, s.Drops = native.Uint32(b), units.Size(native.Uint32(b[4:])), native.Uint32(b[8:])
		}
	}
	return nil
}

// Stats returns the kernel's figures. It is not safe for concurrent use.
func (s *Shaper) Stats() (ShaperStats, error) {
	if s.absent {
		return ShaperStats{}, nil
	}
	root, err := s.root()
	if err == nil && root.handle != ownHandle {
		err = errors.New("its rate limit has been removed")
	}
	if err != nil {
		return ShaperStats{}, fmt.Errorf("read the queue of %s: %w", s.iface.Name, err)
	}
	if s.child.Stock != nil {
		root.stats.Drops = 0 // they are the scheme's own, and none is a fault
	}
	root.stats.Drops += s.earlierDrops
	s.drops = root.stats.Drops
	return root.stats, nil
}

func (s *Shaper) remove(handle uint32) error {
	_, err := s.execute(unix.RTM_DELQDISC, netlink.Acknowledge, tcmsg{handle: handle, parent: rootParent}, nil)
	return err
}

// Close gives the interface its default qdisc back, if ours is still there.
func (s *Shaper) Close() error {
	defer s.conn.Close()
	if root, err := s.root(); err != nil || root.handle != ownHandle {
		return nil // gone with its interface, or replaced
	}
	if err := s.remove(ownHandle); err != nil {
		return fmt.Errorf("remove the rate limit of %s: %w", s.iface.Name, err)
	}
	return nil
}
