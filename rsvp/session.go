package rsvp

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/loadgate/loadgate/internal/base/iphdr"
)

// Session names the destination of a flow (RFC 2205 A.1).
type Session struct {
	Dst      netip.AddrPort
	Protocol uint8
	Flags    uint8
}

// Kind implements Object.
func (s Session) Kind() Kind { return kindFor(ClassSession, s.Dst.Addr()) }

func (s Session) appendBody(b []byte) []byte {
	return be.AppendUint16(append(appendAddr(b, s.Dst.Addr()), s.Protocol, s.Flags), s.Dst.Port())
}

func parseSession(addr netip.Addr, b []byte) (Object, bool) {
	if len(b) != 4 {
		return nil, false
	}
	return Session{Dst: netip.AddrPortFrom(addr, be.Uint16(b[2:])), Protocol: b[0], Flags: b[1]}, true
}

// SenderTemplate names the sender that a Path announces (A.10).
type SenderTemplate struct{ Src netip.AddrPort }

// Kind implements Object.
func (t SenderTemplate) Kind() Kind                 { return kindFor(ClassSenderTemplate, t.Src.Addr()) }
func (t SenderTemplate) appendBody(b []byte) []byte { return FilterSpec(t).appendBody(b) }

func parseSenderTemplate(addr netip.Addr, b []byte) (Object, bool) {
	src, ok := parseSender(addr, b)
	return SenderTemplate{src}, ok
}

// FilterSpec names a sender that a reservation is for (A.9).
type FilterSpec struct{ Src netip.AddrPort }

// Kind implements Object.
func (f FilterSpec) Kind() Kind { return kindFor(ClassFilterSpec, f.Src.Addr()) }

func (f FilterSpec) appendBody(b []byte) []byte {
	return be.AppendUint32(appendAddr(b, f.Src.Addr()), uint32(f.Src.Port()))
}

func parseFilterSpec(addr netip.Addr, b []byte) (Object, bool) {
	src, ok := parseSender(addr, b)
	return FilterSpec{src}, ok
}

func parseSender(addr netip.Addr, b []byte) (src netip.AddrPort, ok bool) {
	if len(b) != 4 {
		return src, false
	}
	return netip.AddrPortFrom(addr, be.Uint16(b[2:])), true
}

// Flow is the traffic of one sender in one session.
type Flow struct {
	Src      netip.AddrPort `json:"src"`
	Dst      netip.AddrPort `json:"dst"`
	Protocol uint8          `json:"protocol"`
}

// From returns the flow from src to s.
func (s Session) From(src netip.AddrPort) Flow { return Flow{src, s.Dst, s.Protocol} }

// Session returns the session that f belongs to.
func (f Flow) Session() Session { return Session{Dst: f.Dst, Protocol: f.Protocol} }

// Compare orders flows by session, and then by sender.
func (f Flow) Compare(g Flow) int {
	return cmp.Or(f.Dst.Compare(g.Dst), cmp.Compare(f.Protocol, g.Protocol), f.Src.Compare(g.Src))
}

func (f Flow) String() string {
	switch f.Protocol {
	case iphdr.UDP:
		return fmt.Sprintf("udp %v > %v", f.Src, f.Dst)
	case iphdr.TCP:
		return fmt.Sprintf("tcp %v > %v", f.Src, f.Dst)
	}
	return fmt.Sprintf("protocol %d %v > %v", f.Protocol, f.Src, f.Dst)
}
