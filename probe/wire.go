package probe

import (
	"encoding/binary"
	"time"

	"github.com/loadgate/loadgate/ecn"
)

// HeaderSize is the least payload of a probe, and all that of an echo.
const HeaderSize = 28

const (
	magic               = "LP"
	kindProbe, kindEcho = 1, 2
)

var be = binary.BigEndian

// header is the same in both directions; only an echo fills in the last three.
type header struct {
	id, seq uint32
	sent    time.Duration

	ecn ecn.Codepoint // that the probe arrived with
	// These count from the attempt's start, so that a lost echo costs nothing.
	received, marks uint32
}

type echo = header

func (h header) append(b []byte, kind uint8) []byte {
	b = append(append(b, magic...), kind, uint8(h.ecn))
	b = be.AppendUint64(be.AppendUint32(be.AppendUint32(b, h.id), h.seq), uint64(h.sent))
	return be.AppendUint32(be.AppendUint32(b, h.received), h.marks)
}

func parse(b []byte, kind uint8) (h header, ok bool) {
	if len(b) < HeaderSize || string(b[:2]) != magic || b[2] != kind {
		return h, false
	}
	return header{be.Uint32(b[4:]), be.Uint32(b[8:]), time.Duration(be.Uint64(b[12:])), ecn.Codepoint(b[3] & 0b11), be.Uint32(b[20:]), be.Uint32(b[24:])}, true
}
