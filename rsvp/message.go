// Package rsvp is the wire format of RSVP (RFC 2205) with the Integrated
// Services objects (RFC 2210) and the load reports of Karsten and Schmitt
// (2002). It knows nothing of protocol state; that is package engine.
package rsvp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/loadgate/loadgate/internal/iphdr"
)

// Type is a message type.
type Type uint8

// The message types of RFC 2205 §3.1.1, and Load with the KOM engine's number.
const (
	Path     Type = 1
	Resv     Type = 2
	PathErr  Type = 3
	ResvErr  Type = 4
	PathTear Type = 5
	ResvTear Type = 6
	ResvConf Type = 7
	Load     Type = 126
)

var typeNames = map[Type]string{
	Path: "Path", Resv: "Resv", PathErr: "PathErr", ResvErr: "ResvErr",
	PathTear: "PathTear", ResvTear: "ResvTear", ResvConf: "ResvConf", Load: "Load",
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
	if len(data) < headerSize {
		return nil, malformed("%d bytes are too few for a header", len(data))
	}
	if data[0]>>4 != version {
		return nil, malformed("version %d", data[0]>>4)
	}
	length := int(be.Uint16(data[6:]))
	if length < headerSize || length > len(data) {
		return nil, malformed("length %d in a packet of %d bytes", length, len(data))
	}
	objects, err := parseObjects(data[headerSize:length])
	if err != nil {
		return nil, err
	}
	m := &Message{Type: Type(data[1]), Flags: data[0] & 0x0f, SendTTL: data[4], Objects: objects}
	// A checksum of zero means that none was sent (§3.1.1).
	if be.Uint16(data[2:]) != 0 && iphdr.Checksum(data[:length]) != 0 {
		return m, ErrChecksum
	}
	return m, nil
}

func parseObjects(data []byte) ([]Object, error) {
	objects := make([]Object, 0, 8)
	for len(data) > 0 {
		if len(data) < 4 {
			return nil, malformed("%d stray bytes at the end", len(data))
		}
		length, kind := int(be.Uint16(data)), Kind{Class(data[2]), data[3]}
		if length < 4 || length%4 != 0 || length > len(data) {
			return nil, malformed("%v has length %d, with %d bytes left", kind, length, len(data))
		}
		object, ok := parseObject(kind, data[4:length])
		if !ok {
			return nil, malformed("%v cannot have length %d", kind, length)
		}
		objects = append(objects, object)
		data = data[length:]
	}
	return objects, nil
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
		if object, ok = o.(T); ok {
			break
		}
	}
	return object, ok
}
