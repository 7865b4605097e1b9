package rsvp

import (
	"time"

	"github.com/loadgate/loadgate/units"
)

// ExampleEnterprise is the enterprise number set aside for documentation.
const ExampleEnterprise = 32473

// LoadReport is what an egress gateway has seen of the reserved traffic from
// one ingress (Karsten and Schmitt 2002, §4.1).
type LoadReport struct {
	// Enterprise tells this object from other vendors' in the same class.
	Enterprise uint32
	// Packets arrived within Interval; Marks of them were marked.
	Packets, Marks uint32
	Bytes          units.Size
	Interval       time.Duration
	// Hops is the number of internal nodes on the path.
	Hops uint8
}

// Kind implements Object.
func (LoadReport) Kind() Kind { return Kind{ClassLoadReport, 1} }

func (r LoadReport) appendBody(b []byte) []byte {
	b = appendWords(b, r.Enterprise, r.Packets, r.Marks)
	b = be.AppendUint64(be.AppendUint64(b, uint64(r.Bytes)), uint64(r.Interval))
	return append(b, r.Hops, 0, 0, 0)
}

func parseLoadReport(b []byte) (r LoadReport, ok bool) {
	if len(b) != 32 || b[29]|b[30]|b[31] != 0 {
		return r, false
	}
	return LoadReport{
		Enterprise: be.Uint32(b), Packets: be.Uint32(b[4:]), Marks: be.Uint32(b[8:]),
		Bytes: units.Size(be.Uint64(b[12:])), Interval: time.Duration(be.Uint64(b[20:])), Hops: b[28],
	}, true
}

// Sane reports whether the figures could have been observed.
func (r LoadReport) Sane() bool { return r.Marks <= r.Packets && r.Bytes >= 0 && r.Interval >= 0 }

// Rate returns that of the traffic that the report is about.
func (r LoadReport) Rate() units.Rate { return units.RateOf(r.Bytes, r.Interval) }
