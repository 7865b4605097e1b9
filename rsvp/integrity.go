package rsvp

import "bytes"

// Integrity authenticates a message (RFC 2747 §2.1). It is the first object.
type Integrity struct {
	// Handshake says that the sender answers a Challenge.
	Handshake bool
	KeyID     uint64 // 48 bits
	Sequence  uint64
	Digest    []byte
}

// DigestOffset is where the Digest lies in an encoded message.
const DigestOffset = headerSize + 4 + 16

const (
	handshakeBit = 1 << 63
	keyIDBits    = 1<<48 - 1
)

// Kind implements Object.
func (Integrity) Kind() Kind { return Kind{ClassIntegrity, 1} }

func (i Integrity) appendBody(b []byte) []byte {
	first := i.KeyID & keyIDBits
	if i.Handshake {
		first |= handshakeBit
	}
	return append(be.AppendUint64(be.AppendUint64(b, first), i.Sequence), i.Digest...)
}

func parseIntegrity(b []byte) (Object, bool) {
	if len(b) < 16 {
		return nil, false
	}
	first := be.Uint64(b)
	return Integrity{first&handshakeBit != 0, first & keyIDBits, be.Uint64(b[8:]), bytes.Clone(b[16:])}, true
}

// Challenge asks a neighbour for its current sequence number, and comes back
// with the answer (§4.3).
type Challenge struct{ KeyID, Cookie uint64 }

// Kind implements Object.
func (Challenge) Kind() Kind { return Kind{ClassChallenge, 1} }

func (c Challenge) appendBody(b []byte) []byte {
	return be.AppendUint64(be.AppendUint64(b, c.KeyID&keyIDBits), c.Cookie)
}

func parseChallenge(b []byte) (Object, bool) {
	if len(b) != 16 {
		return nil, false
	}
	return Challenge{be.Uint64(b) & keyIDBits, be.Uint64(b[8:])}, true
}
