package rsvp

import (
	"math"
	"net/netip"
	"time"
)

// Hop is the RSVP node that sent a message (RFC 2205 A.2).
type Hop struct {
	Addr netip.Addr
	// LIH is the logical interface handle. A Resv echoes that of the Path.
	LIH uint32
}

// Kind implements Object.
func (h Hop) Kind() Kind                 { return kindFor(ClassHop, h.Addr) }
func (h Hop) appendBody(b []byte) []byte { return be.AppendUint32(appendAddr(b, h.Addr), h.LIH) }

func parseHop(addr netip.Addr, b []byte) (Object, bool) {
	if len(b) != 4 {
		return nil, false
	}
	return Hop{addr, be.Uint32(b)}, true
}

// TimeValues is the sender's refresh period, in whole milliseconds (A.4).
type TimeValues struct{ Refresh time.Duration }

// Kind implements Object.
func (TimeValues) Kind() Kind { return Kind{ClassTimeValues, 1} }

func (t TimeValues) appendBody(b []byte) []byte {
	return be.AppendUint32(b, uint32(min(t.Refresh.Milliseconds(), math.MaxUint32)))
}

func parseTimeValues(b []byte) (Object, bool) {
	if len(b) != 4 {
		return nil, false
	}
	return TimeValues{time.Duration(be.Uint32(b)) * time.Millisecond}, true
}
