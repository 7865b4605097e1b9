package rsvp

import (
	"fmt"
	"net/netip"
)

// Style is a reservation style: 8 flag bits and the option vector (RFC 2205 A.7).
type Style uint32

// The styles.
const (
	FixedFilter    Style = 0x0a
	WildcardFilter Style = 0x11
	SharedExplicit Style = 0x12
)

// Kind implements Object.
func (Style) Kind() Kind                   { return Kind{ClassStyle, 1} }
func (s Style) appendBody(b []byte) []byte { return be.AppendUint32(b, uint32(s)) }

func (s Style) String() string {
	switch s {
	case FixedFilter:
		return "FF"
	case WildcardFilter:
		return "WF"
	case SharedExplicit:
		return "SE"
	}
	return fmt.Sprintf("style %#x", uint32(s))
}

func parseStyle(b []byte) (Object, bool) {
	if len(b) != 4 {
		return nil, false
	}
	return Style(be.Uint32(b)), true
}

// Scope lists the senders that a wildcard reservation goes to (A.6). They are
// of one address family.
type Scope []netip.Addr

// Kind implements Object.
func (s Scope) Kind() Kind {
	if len(s) == 0 {
		return Kind{ClassScope, cTypeIPv4}
	}
	return kindFor(ClassScope, s[0])
}

func (s Scope) appendBody(b []byte) []byte {
	for _, addr := range s {
		b = appendAddr(b, addr)
	}
	return b
}

func parseScope(first netip.Addr, b []byte) (Object, bool) {
	scope := Scope{first}
	for len(b) > 0 {
		addr, rest, ok := cutAddr(b, first.Is6())
		if !ok {
			return nil, false
		}
		scope, b = append(scope, addr), rest
	}
	return scope, true
}

// ResvConfirm asks for a ResvConf to be sent to Receiver (A.14).
type ResvConfirm struct{ Receiver netip.Addr }

// Kind implements Object.
func (c ResvConfirm) Kind() Kind                 { return kindFor(ClassResvConfirm, c.Receiver) }
func (c ResvConfirm) appendBody(b []byte) []byte { return appendAddr(b, c.Receiver) }

func parseResvConfirm(addr netip.Addr, b []byte) (Object, bool) {
	return ResvConfirm{addr}, len(b) == 0
}
