package probe

import (
	"net/netip"

	"github.com/loadgate/loadgate/ecn"
)

// MaxProbes is how many a Reflector is sure to follow at once. It never keeps more than twice that.
const MaxProbes = 4096

// Reflector answers probes. Its zero value is ready.
type Reflector struct {
	// When recent is full it becomes older, and what was older is forgotten.
	recent, older map[probeID]counts
}

type probeID struct {
	from netip.AddrPort
	id   uint32
}

type counts struct{ received, marks uint32 }

// Reflect appends to b the echo of a datagram that has arrived with the given
// codepoint, if it is a probe. An echo is never longer than its probe, and is
// never answered itself.
func (r *Reflector) Reflect(b []byte, from netip.AddrPort, payload []byte, c ecn.Codepoint) (_ []byte, answer bool) {
	h, ok := parse(payload, kindProbe)
	if !ok {
		return b, false
	}
	id := probeID{from, h.id}
	seen, known := r.recent[id]
	if !known {
		seen = r.older[id]
		if len(r.recent) == MaxProbes || r.recent == nil {
			r.recent, r.older = map[probeID]counts{}, r.recent
		}
	}
	// ECT(1) is a mark too: PCN's for traffic above the admissible rate.
	seen.received++
	if c == ecn.CE || c == ecn.ECT1 {
		seen.marks++
	}
	r.recent[id] = seen
	h.ecn, h.received, h.marks = c, seen.received, seen.marks
	return h.append(b, kindEcho), true
}
