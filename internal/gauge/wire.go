package gauge

import (
	"bytes"
	"encoding/binary"
	"math"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// A gauge is the payload of a UDP packet to Port, which is "LG" in ASCII.
const (
	Port = 0x4c47
	Size = 192
	// readingSize is the part that the links write, and the egress returns.
	readingSize = 100
	readingAt   = Size - 4 - readingSize
)

var (
	be    = binary.BigEndian
	magic = []byte("LGg1")
)

// Is reports whether a packet is meant as a gauge. It may still be damaged.
func Is(h *iphdr.Header) bool {
	return h.Dst.Port() == Port && h.Protocol == iphdr.UDP && len(h.Payload) == 8+Size && bytes.HasPrefix(PayloadOf(h), magic)
}

// PayloadOf returns the gauge in a packet that Is one.
func PayloadOf(h *iphdr.Header) []byte { return h.Payload[8:] }

// Shares travel in 65535ths, rates in kbit/s, and counts in 65536ths.
const (
	wholeShare = math.MaxUint16
	wholeCount = 1 << 16
	kbit       = float64(units.Kbit)
)

// bounded rounds x into a field's range.
func bounded(x, low, high float64) int64 { return int64(math.Round(min(max(x, low), high))) }

func appendShare(b []byte, x float64) []byte {
	return be.AppendUint16(b, uint16(bounded(x*wholeShare, 0, wholeShare)))
}

func appendInt32(b []byte, x float64) []byte {
	return be.AppendUint32(b, uint32(bounded(x, math.MinInt32, math.MaxInt32)))
}

func appendAddr(b []byte, addr netip.Addr) []byte {
	wide := addr.As16()
	return append(b, wide[:]...)
}

// Append appends the gauge to b. Its last word makes its Internet checksum 0, so
// that a link can change it and leave UDP's checksum as it is.
func (g *Gauge) Append(b []byte) []byte {
	start := len(b)
	b = appendShare(append(b, magic...), g.Threshold)
	b = be.AppendUint16(b, uint16(min(g.Period.Milliseconds(), math.MaxUint16)))
	b = appendAddr(be.AppendUint64(b, g.Serial), g.Ingress)
	for _, sum := range []float64{g.TopUp.Mean, g.TopUp.Peak, g.TopUp.Variance / kbit / kbit, g.TopUp.Steady, g.TopUp.Bursts, g.TopUp.Gauges * wholeCount} {
		b = be.AppendUint64(b, uint64(bounded(sum, -1<<60, 1<<60)))
	}
	b = appendInt32(appendInt32(b, float64(g.Claim.Rate)/kbit), float64(g.Claim.Burst))
	b = append(g.append(b), 0, 0)
	return be.AppendUint16(b, iphdr.Checksum(b[start:]))
}

func (r *Reading) append(b []byte) []byte {
	b = be.AppendUint32(appendShare(be.AppendUint16(b, uint16(r.Links)), r.Unmarked), r.Route)
	b = appendInt32(b, float64(r.Pace.Microseconds()))
	for _, rate := range []units.Rate{r.Rate, r.Load, r.Spare, r.Room} {
		b = appendInt32(b, float64(rate)/kbit)
	}
	b = append(appendInt32(b, float64(r.Depth)), 0, 0, 0, 0)
	for _, addr := range []netip.Addr{r.Fullest, r.SpareAt, r.RoomAt, r.DepthAt} {
		b = appendAddr(b, addr)
	}
	return b
}

// fields reads one after another.
type fields []byte

func (f *fields) next(size int) []byte {
	field := (*f)[:size]
	*f = (*f)[size:]
	return field
}

func (f *fields) share() float64   { return float64(be.Uint16(f.next(2))) / wholeShare }
func (f *fields) int32() int64     { return int64(int32(be.Uint32(f.next(4)))) }
func (f *fields) int64() int64     { return int64(be.Uint64(f.next(8))) }
func (f *fields) sum() float64     { return float64(f.int64()) }
func (f *fields) rate() units.Rate { return units.Rate(f.int32()) * units.Kbit }
func (f *fields) addr() netip.Addr { return netip.AddrFrom16([16]byte(f.next(16))).Unmap() }

// Parse reads a gauge. It reports false if that is damaged.
func Parse(payload []byte) (g Gauge, ok bool) {
	if len(payload) != Size || !bytes.HasPrefix(payload, magic) || iphdr.Checksum(payload) != 0 {
		return g, false
	}
	f := fields(payload[len(magic):])
	g.Threshold, g.Period = f.share(), time.Duration(be.Uint16(f.next(2)))*time.Millisecond
	g.Serial, g.Ingress = uint64(f.int64()), f.addr()
	g.TopUp = Sums{f.sum(), f.sum(), f.sum() * kbit * kbit, f.sum(), f.sum(), f.sum() / wholeCount}
	g.Claim = Claim{f.rate(), units.Size(f.int32())}
	g.Reading = parseReading(payload[readingAt:])
	return g, true
}

func parseReading(f fields) (r Reading) {
	r.Links, r.Unmarked, r.Route = int(be.Uint16(f.next(2))), f.share(), uint32(f.int32())
	r.Pace = time.Duration(f.int32()) * time.Microsecond
	r.Rate, r.Load, r.Spare, r.Room, r.Depth = f.rate(), f.rate(), f.rate(), f.rate(), units.Size(f.int32())
	f.next(4)
	r.Fullest, r.SpareAt, r.RoomAt, r.DepthAt = f.addr(), f.addr(), f.addr(), f.addr()
	return r
}

// Report is LOAD_REPORT's C-Type 3: a reading on its way back. With a Serial of 0
// it has none, and only says that its sender takes gauges.
type Report struct {
	Enterprise uint32
	Serial     uint64
	Reading
}

const reportCType = 3

// Object returns the report as a part of an RSVP message.
func (r Report) Object() rsvp.Object {
	body := be.AppendUint32(make([]byte, 0, 12+readingSize), r.Enterprise)
	if r.Serial != 0 {
		body = r.append(be.AppendUint64(body, r.Serial))
	}
	return rsvp.Opaque{Class: rsvp.ClassLoadReport, CType: reportCType, Body: body}
}

// ParseReport reports false for any other object.
func ParseReport(object rsvp.Object) (r Report, ok bool) {
	o, _ := object.(rsvp.Opaque)
	if o.Class != rsvp.ClassLoadReport || o.CType != reportCType || len(o.Body) != 4 && len(o.Body) != 12+readingSize {
		return r, false
	}
	r.Enterprise = be.Uint32(o.Body)
	if len(o.Body) > 4 {
		r.Serial, r.Reading = be.Uint64(o.Body[4:]), parseReading(o.Body[12:])
	}
	return r, true
}
