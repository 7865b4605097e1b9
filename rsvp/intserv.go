package rsvp

import (
	"math"

	"github.com/loadgate/loadgate/units"
)

// Service is an Integrated Services service number.
type Service uint8

// The services of RFC 2215, 2212 and 2211.
const (
	General        Service = 1
	Guaranteed     Service = 2
	ControlledLoad Service = 5
)

// TokenBucket describes traffic as on the wire (RFC 2215 §3.6): in bytes, and
// bytes per second.
type TokenBucket struct {
	R, B, P            float32 // rate, depth, peak rate
	MinUnit, MaxPacket uint32
}

// NewTokenBucket describes traffic with no stated peak rate.
func NewTokenBucket(rate units.Rate, depth, minUnit, maxPacket units.Size) TokenBucket {
	return TokenBucket{
		R: float32(rate.BytesPerSecond()), B: float32(depth), P: float32(math.Inf(1)),
		MinUnit: uint32(minUnit), MaxPacket: uint32(maxPacket),
	}
}

// Rate returns R.
func (t TokenBucket) Rate() units.Rate { return units.Rate(math.Round(8 * float64(t.R))) }

// Depth returns B.
func (t TokenBucket) Depth() units.Size { return units.Size(t.B) }

// Sane reports whether the numbers are in the ranges of RFC 2211 §5, or zero.
// Real routers send zeros, and sizes that break that section's other rules.
func (t TokenBucket) Sane() bool {
	return t.R >= 0 && t.R <= 40e12 && t.B >= 0 && t.B <= 250e9 && t.P >= 0
}

// Merge returns the least bucket that satisfies both requests (RFC 2211 §8).
func (t TokenBucket) Merge(u TokenBucket) TokenBucket {
	return TokenBucket{max(t.R, u.R), max(t.B, u.B), max(t.P, u.P), min(t.MinUnit, u.MinUnit), min(t.MaxPacket, u.MaxPacket)}
}

// SenderTspec is the traffic that a sender will send (RFC 2210 §3.1).
type SenderTspec struct{ TokenBucket }

// Kind implements Object.
func (SenderTspec) Kind() Kind { return Kind{ClassSenderTspec, cTypeIntServ} }

func (t SenderTspec) appendBody(b []byte) []byte {
	return Flowspec{Service: General, TokenBucket: t.TokenBucket}.appendBody(b)
}

func parseSenderTspec(b []byte) (Object, bool) {
	f, ok := parseFlowspec(b)
	return SenderTspec{f.TokenBucket}, ok && f.Service == General
}

// Flowspec is the service that a receiver asks for (RFC 2210 §3.2).
type Flowspec struct {
	Service Service
	TokenBucket
	// Rspec belongs to the Guaranteed service alone.
	Rspec Rspec
}

// Rspec is the rate in bytes per second and the slack in microseconds of a
// guaranteed reservation.
type Rspec struct {
	R     float32
	Slack uint32
}

// Kind implements Object.
func (Flowspec) Kind() Kind { return Kind{ClassFlowspec, cTypeIntServ} }

// Parameter headers: the number, no flags, the length in words.
const (
	tokenBucketHeader = 127<<24 | 5
	rspecHeader       = 130<<24 | 2
)

// flowspecWords is the length of a service's data in a flowspec.
func flowspecWords(s Service) uint32 {
	if s == Guaranteed {
		return 9
	}
	return 6
}

func (f Flowspec) appendBody(b []byte) []byte {
	bits, n := math.Float32bits, flowspecWords(f.Service)
	b = appendWords(b, n+1, uint32(f.Service)<<24|n,
		tokenBucketHeader, bits(f.R), bits(f.B), bits(f.P), f.MinUnit, f.MaxPacket)
	if f.Service == Guaranteed {
		b = appendWords(b, rspecHeader, bits(f.Rspec.R), f.Rspec.Slack)
	}
	return b
}

func parseFlowspec(b []byte) (f Flowspec, ok bool) {
	if len(b) < 8 {
		return f, false
	}
	word := func(i int) uint32 { return be.Uint32(b[4*i:]) }
	float := func(i int) float32 { return math.Float32frombits(word(i)) }
	f.Service = Service(b[4])
	n := flowspecWords(f.Service)
	if len(b) != int(n+2)*4 || word(0) != n+1 || word(1)&0xffff != n || word(2) != tokenBucketHeader {
		return f, false
	}
	f.TokenBucket = TokenBucket{float(3), float(4), float(5), word(6), word(7)}
	if f.Service == Guaranteed {
		f.Rspec = Rspec{float(9), word(10)}
		return f, word(8) == rspecHeader
	}
	return f, true
}

// Flowspec reads a FLOWSPEC or a SENDER_TSPEC that has parameters beside the usual ones, such as
// the hint of RFC 3006. Those are left out. A SENDER_TSPEC has the General service.
func (o Opaque) Flowspec() (f Flowspec, ok bool) {
	services, ok := parseAdspec(o.Body) // which has the same framing
	if !ok || len(services) != 1 || o.Kind() != f.Kind() && o.Kind() != (SenderTspec{}).Kind() {
		return f, false
	}
	n := flowspecWords(services[0].Service)
	usual := appendWords(nil, n+1, uint32(services[0].Service)<<24|n)
	for _, header := range []uint32{tokenBucketHeader, rspecHeader} {
		for _, p := range services[0].Parameters {
			if p.ID == uint8(header>>24) && len(p.Words) == int(uint16(header)) {
				usual = appendWords(appendWords(usual, header), p.Words...)
			}
		}
	}
	return parseFlowspec(usual)
}

func appendWords(b []byte, words ...uint32) []byte {
	for _, w := range words {
		b = be.AppendUint32(b, w)
	}
	return b
}

func parseWords(b []byte) []uint32 {
	words := make([]uint32, len(b)/4)
	for i := range words {
		words[i] = be.Uint32(b[4*i:])
	}
	return words
}
