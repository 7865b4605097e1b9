package config

import (
	"fmt"
	"regexp"
	"strconv"
	"time"

	"github.com/loadgate/loadgate/units"
)

// Buffer is the size of a queue. One of its fields is set.
type Buffer struct {
	Bytes   units.Size
	Packets int
	Time    time.Duration
}

// FullPacket is what each packet of a Buffer counts as, for the settings that go by bytes.
const FullPacket units.Size = 1500

var inPackets = regexp.MustCompile(`(?i)^\s*([1-9]\d{0,8})\s*(p|pkts?|packets?)\s*$`)

// UnmarshalText reads "64kB", "100 packets" or "50ms".
func (b *Buffer) UnmarshalText(text []byte) error {
	if match := inPackets.FindSubmatch(text); match != nil {
		packets, err := strconv.Atoi(string(match[1]))
		*b = Buffer{Packets: packets}
		return err
	}
	if size, err := units.ParseSize(string(text)); err == nil {
		*b = Buffer{Bytes: size}
		return nil
	}
	if d, err := units.ParseDuration(string(text)); err == nil && d > 0 && d <= time.Minute {
		*b = Buffer{Time: d}
		return nil
	}
	return fmt.Errorf("%q is not a size; write one in bytes, packets or time, such as \"64kB\", \"100 packets\" or \"50ms\"", text)
}

// MarshalText writes a buffer that has been resolved.
func (b Buffer) MarshalText() ([]byte, error) {
	if b.Packets > 0 {
		return fmt.Appendf(nil, "%d packets", b.Packets), nil
	}
	return b.Bytes.MarshalText()
}

// resolved turns a time, or the default, into bytes.
func (b Buffer) resolved(rate units.Rate) Buffer {
	switch {
	case b.Time > 0:
		return Buffer{Bytes: max(rate.SizeIn(b.Time), 1)}
	case b == Buffer{}:
		return Buffer{Bytes: max(rate.SizeIn(50*time.Millisecond), 6*units.KB)}
	}
	return b
}

// Size returns the most bytes that it holds.
func (b Buffer) Size() units.Size { return b.Bytes + units.Size(b.Packets)*FullPacket }
