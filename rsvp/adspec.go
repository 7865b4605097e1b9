package rsvp

import "math"

// Adspec is what the nodes on a path advertise, one fragment for each service
// (RFC 2210 §3.3).
type Adspec []Fragment

// Fragment is the part of an Adspec about one service.
type Fragment struct {
	Service Service
	// Break says that some node on the path does not offer the service.
	Break      bool
	Parameters []Parameter
}

// Parameter is an Integrated Services parameter. Whether a word holds an
// integer or a float depends on the ID.
type Parameter struct {
	ID, Flags uint8
	Words     []uint32
}

// The general parameters of RFC 2215 §3.
const (
	ParameterHops      uint8 = 4
	ParameterBandwidth uint8 = 6 // a float, in bytes per second; 0 is unknown
	ParameterLatency   uint8 = 8 // in microseconds
	ParameterMTU       uint8 = 10
)

// NewAdspec returns what a sender starts with: a path of no hops that offers controlled load.
func NewAdspec() Adspec {
	return Adspec{{Service: General, Parameters: []Parameter{
		{ID: ParameterHops, Words: []uint32{0}},
		{ID: ParameterBandwidth, Words: []uint32{math.Float32bits(float32(math.Inf(1)))}},
		{ID: ParameterLatency, Words: []uint32{0}},
		{ID: ParameterMTU, Words: []uint32{math.MaxUint16}},
	}}, {Service: ControlledLoad}}
}

// General returns the word of a general parameter.
func (a Adspec) General(id uint8) (word uint32, ok bool) {
	for _, f := range a {
		for _, p := range f.Parameters {
			if f.Service == General && p.ID == id && len(p.Words) == 1 {
				return p.Words[0], true
			}
		}
	}
	return 0, false
}

// Fit returns a bucket whose packets are no larger than the path's MTU, if that is known (RFC 2210 §2.3.2).
func (a Adspec) Fit(t TokenBucket) TokenBucket {
	for _, f := range a {
		for _, p := range f.Parameters {
			if f.Service != Guaranteed && p.ID == ParameterMTU && len(p.Words) == 1 && p.Words[0] > 0 {
				t.MinUnit, t.MaxPacket = min(t.MinUnit, p.Words[0]), min(t.MaxPacket, p.Words[0])
			}
		}
	}
	return t
}

const breakBit = 0x80

// Kind implements Object.
func (Adspec) Kind() Kind { return Kind{ClassAdspec, cTypeIntServ} }

func (a Adspec) appendBody(b []byte) []byte {
	return appendElement(b, 0, 0, func(b []byte) []byte {
		for _, f := range a {
			b = f.append(b)
		}
		return b
	})
}

func (f Fragment) append(b []byte) []byte {
	var flags uint8
	if f.Break {
		flags = breakBit
	}
	return appendElement(b, uint8(f.Service), flags, func(b []byte) []byte {
		for _, p := range f.Parameters {
			b = appendElement(b, p.ID, p.Flags, func(b []byte) []byte { return appendWords(b, p.Words...) })
		}
		return b
	})
}

func parseAdspec(b []byte) (adspec Adspec, ok bool) {
	whole, ok := elements(b)
	if !ok || len(whole) != 1 || whole[0].id != 0 {
		return nil, false
	}
	fragments, ok := elements(whole[0].body)
	for _, f := range fragments {
		parameters, ok := elements(f.body)
		if !ok {
			return nil, false
		}
		fragment := Fragment{Service: Service(f.id), Break: f.flags&breakBit != 0}
		for _, p := range parameters {
			fragment.Parameters = append(fragment.Parameters, Parameter{p.id, p.flags, parseWords(p.body)})
		}
		adspec = append(adspec, fragment)
	}
	return adspec, ok
}

// element is the framing that all three levels of an Adspec share: a number,
// flags, and a length in words that leaves out this header (RFC 2210 Appendix 1).
type element struct {
	id, flags uint8
	body      []byte
}

func elements(b []byte) (all []element, ok bool) {
	for len(b) >= 4 {
		end := 4 + 4*int(be.Uint16(b[2:]))
		if end > len(b) {
			return nil, false
		}
		all, b = append(all, element{b[0], b[1], b[4:end]}), b[end:]
	}
	return all, true
}

func appendElement(b []byte, id, flags uint8, appendBody func([]byte) []byte) []byte {
	start := len(b)
	b = appendBody(append(b, id, flags, 0, 0))
	be.PutUint16(b[start+2:], uint16((len(b)-start)/4-1))
	return b
}
