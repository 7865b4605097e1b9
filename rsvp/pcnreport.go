package rsvp

import (
	"math"
	"time"

	"github.com/loadgate/loadgate/units"
)

// PCNReport is LOAD_REPORT's C-Type 2: the pre-congestion that an egress has seen
// on the traffic from one ingress.
type PCNReport struct {
	Enterprise uint32
	// Level is the moving average of the marks, as it stands now.
	Level float32
	// The rest is about the last whole interval (RFC 6661 §3.2.1). Number counts those.
	Number                                   uint32
	NotMarked, ThresholdMarked, ExcessMarked units.Size
	Interval                                 time.Duration
}

// Kind implements Object.
func (PCNReport) Kind() Kind { return Kind{ClassLoadReport, 2} }

func (r PCNReport) appendBody(b []byte) []byte {
	b = appendWords(b, r.Enterprise, math.Float32bits(r.Level), r.Number)
	for _, n := range []int64{int64(r.NotMarked), int64(r.ThresholdMarked), int64(r.ExcessMarked), int64(r.Interval)} {
		b = be.AppendUint64(b, uint64(n))
	}
	return b
}

func parsePCNReport(b []byte) (r PCNReport, ok bool) {
	if len(b) != 44 {
		return r, false
	}
	size := func(at int) units.Size { return units.Size(be.Uint64(b[at:])) }
	return PCNReport{be.Uint32(b), math.Float32frombits(be.Uint32(b[4:])), be.Uint32(b[8:]), size(12), size(20), size(28), time.Duration(size(36))}, true
}

// Sane reports whether the figures could have been observed.
func (r PCNReport) Sane() bool {
	return r.Level >= 0 && r.Level <= 1 && min(r.NotMarked, r.ThresholdMarked, r.ExcessMarked) >= 0 && r.Interval >= 0
}
