package rsvp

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
			words := make([]uint32, len(p.body)/4)
			for i := range words {
				words[i] = be.Uint32(p.body[4*i:])
			}
			fragment.Parameters = append(fragment.Parameters, Parameter{p.id, p.flags, words})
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
