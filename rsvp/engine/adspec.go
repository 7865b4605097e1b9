package engine

import (
	"cmp"
	"math"
	"slices"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// Link is what a node advertises of an interface. What is zero is left out.
type Link struct {
	Rate units.Rate
	MTU  units.Size
	// Managed says that the routers behind it give controlled load although they
	// do not speak RSVP, as those of a load-controlled domain do.
	Managed bool
}

// advertise returns the ADSPEC to send on through a link (RFC 2210 §3.3, RFC 2215 §3).
// The least latency stays as it is: a node may claim to add none.
func advertise(received rsvp.Adspec, link Link) rsvp.Adspec {
	adspec := slices.Clone(received)
	for i := range adspec {
		f := &adspec[i]
		if f.Service != rsvp.General && f.Service != rsvp.ControlledLoad {
			f.Break = true
			continue
		}
		f.Parameters = slices.Clone(f.Parameters)
		for j, p := range f.Parameters {
			if len(p.Words) == 1 {
				f.Parameters[j].Words = []uint32{compose(p.ID, p.Words[0], link)}
			}
		}
	}
	return adspec
}

// smallest leaves out those that are not known.
func smallest(sizes ...units.Size) (least units.Size) {
	for _, size := range sizes {
		least = min(cmp.Or(least, size), cmp.Or(size, least))
	}
	return least
}

func compose(id uint8, word uint32, link Link) uint32 {
	switch {
	case id == rsvp.ParameterHops:
		return min(word, math.MaxUint32-1) + 1
	case id == rsvp.ParameterBandwidth && link.Rate > 0:
		return math.Float32bits(min(math.Float32frombits(word), float32(link.Rate.BytesPerSecond())))
	case id == rsvp.ParameterMTU && link.MTU > 0:
		return min(word, uint32(link.MTU))
	}
	return word
}

// markBreak sets the global break bit in the ADSPEC among objects, if there is one.
func markBreak(objects []rsvp.Object) {
	for i, o := range objects {
		if adspec, ok := o.(rsvp.Adspec); ok && len(adspec) > 0 {
			adspec = slices.Clone(adspec)
			adspec[0].Break = true
			objects[i] = adspec
		}
	}
}
