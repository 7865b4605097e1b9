// Package rsvp is the wire format of RSVP (RFC 2205) with the Integrated
// Services objects (RFC 2210) and the load reports of Karsten and Schmitt
// (2002). It knows nothing of protocol state; that is package engine.
package rsvp

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/loadgate/loadgate/internal/base/iphdr"
)

// Type is a message type.
type Type uint8

// The message types of RFC 2205 §3.1.1, 2961 and 3097, and Load with the KOM engine's number.
const (
	Path               Type = 1
	Resv               Type = 2
	PathErr            Type = 3
	ResvErr            Type = 4
	PathTear           Type = 5
	ResvTear           Type = 6
	ResvConf           Type = 7
	Bundle             Type = 12
	Ack                Type = 13
	Srefresh           Type = 15
	IntegrityChallenge Type = 25
	IntegrityResponse  Type = 26
	Load               Type = 126
)

var typeNames = map[Type]string{
	Path: "Path", Resv: "Resv", PathErr: "PathErr", ResvErr: "ResvErr",
	PathTear: "PathTear", ResvTear: "ResvTear", ResvConf: "ResvConf", Load: "Load",
	Bundle: "Bundle", Ack: "Ack", Srefresh: "Srefresh", IntegrityChallenge: "IntegrityChallenge", IntegrityResponse: "IntegrityResponse",
	10: "ResvTearConfirm", 20: "Hello", 21: "Notify",
}

func (t Type) String() string {
	if name, ok := typeNames[t]; ok {
		return name
	}
	return fmt.Sprintf("type %d", uint8(t))
}

// RouterAlert reports whether messages of this type carry the IP Router Alert
// option (RFC 2205 §3.3).
func (t Type) RouterAlert() bool { return t == Path || t == PathTear || t == ResvConf }

// Message is an RSVP message, with its objects in wire order.
type Message struct {
	Type    Type
	Flags   uint8 // four bits
	SendTTL uint8
	Objects []Object
	// Parts are the messages in a Bundle.
	Parts []*Message
}

// Errors of Parse.
var (
	ErrMalformed = errors.New("malformed RSVP message")
	ErrChecksum  = errors.New("wrong RSVP checksum")
)

const (
	version    = 1
	headerSize = 8
)

var be = binary.BigEndian

// Parse decodes a message, which then shares no memory with data. If only the
// checksum is wrong, it returns the message along with ErrChecksum.
func Parse(data []byte) (*Message, error) {
	m := &Message{Objects: make([]Object, 0, 8)}
	err := m.UnmarshalBinary(data)
	if errors.Is(err, ErrMalformed) {
		return nil, err
	}
	return m, err
}

// UnmarshalBinary is Parse into a Message, whose list of objects it uses again.
func (m *Message) UnmarshalBinary(data []byte) error {
	if len(data) < headerSize {
		return malformed("%d bytes are too few for a header", len(data))
	}
	if data[0]>>4 != version {
		return malformed("version %d", data[0]>>4)
	}
	length := int(be.Uint16(data[6:]))
	if length < headerSize || length > len(data) {
		return malformed("length %d in a packet of %d bytes", length, len(data))
	}
	*m = Message{Type: Type(data[1]), Flags: data[0] & 0x0f, SendTTL: data[4], Objects: m.Objects[:0]}
	err := m.parseBody(data[headerSize:length])
	// A checksum of zero means that none was sent (§3.1.1).
	if err == nil && be.Uint16(data[2:]) != 0 && iphdr.Checksum(data[:length]) != 0 {
		return ErrChecksum
	}
	return err
}

func (m *Message) parseBody(data []byte) error {
	for len(data) > 0 {
		if len(data) < 4 {
			return malformed("%d stray bytes at the end", len(data))
		}
		length, kind := int(be.Uint16(data)), Kind{Class(data[2]), data[3]}
		// Only INTEGRITY may come before a Bundle's parts (RFC 2961 §3.2).
		if m.Type == Bundle && (data[0] != 0 || kind.Class != ClassIntegrity) {
			return m.parseParts(data)
		}
		if length < 4 || length%4 != 0 || length > len(data) {
			return malformed("%v has length %d, with %d bytes left", kind, length, len(data))
		}
		object, ok := parseObject(kind, data[4:length])
		if !ok {
			return malformed("%v cannot have length %d", kind, length)
		}
		m.Objects = append(m.Objects, object)
		data = data[length:]
	}
	return nil
}

func (m *Message) parseParts(data []byte) (checksumErr error) {
	for len(data) > 0 {
		if len(data) > 1 && Type(data[1]) == Bundle {
			return malformed("a Bundle within a Bundle")
		}
		part, err := Parse(data)
		if part == nil {
			return err
		}
		m.Parts, data, checksumErr = append(m.Parts, part), data[be.Uint16(data[6:]):], cmp.Or(checksumErr, err)
	}
	return checksumErr
}

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...))
}

// AppendBinary appends the encoded message to b.
func (m *Message) AppendBinary(b []byte) ([]byte, error) {
	start := len(b)
	b = append(b, version<<4|m.Flags&0x0f, byte(m.Type), 0, 0, m.SendTTL, 0, 0, 0)
	for _, o := range m.Objects {
		at, kind := len(b), o.Kind()
		b = o.appendBody(append(b, 0, 0, byte(kind.Class), kind.CType))
		if (len(b)-at)%4 != 0 {
			return b[:start], fmt.Errorf("encode %v: %v is not a whole number of words", m.Type, kind)
		}
		be.PutUint16(b[at:], uint16(len(b)-at))
	}
	for _, part := range m.Parts {
		var err error
		b, err = part.AppendBinary(b)
		if err != nil {
			return b[:start], err
		}
	}
	encoded := b[start:]
	if len(encoded) > math.MaxUint16 {
		return b[:start], fmt.Errorf("encode %v: %d bytes are too many", m.Type, len(encoded))
	}
	be.PutUint16(encoded[6:], uint16(len(encoded)))
	// A sum of zero goes out as zero: the KOM engine drops its twin, 0xffff.
	be.PutUint16(encoded[2:], iphdr.Checksum(encoded))
	return b, nil
}

// MarshalBinary encodes the message.
func (m *Message) MarshalBinary() ([]byte, error) { return m.AppendBinary(nil) }

// Find returns the first object of type T in m.
func Find[T Object](m *Message) (object T, ok bool) {
	for _, o := range m.Objects {
		object, ok = o.(T)
		if ok {
			break
		}
	}
	return object, ok
}

// Foreign reports whether the message is about a kind of session that this
// package does not interpret, such as a tunnel of RSVP-TE.
func (m *Message) Foreign() bool {
	for _, o := range m.Objects {
		if o, ok := o.(Opaque); ok && o.Class == ClassSession {
			return true
		}
	}
	return false
}
