// Package trace reads the times and sizes of packets from a capture or a CSV file.
package trace

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"io"
	"slices"
	"sync"
	"time"
	"weak"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/internal/capture"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/units"
)

// Limits on a trace.
const (
	MaxFileSize = 256 * units.MB
	MaxPackets  = 5_000_000
	maxSpan     = 7 * 24 * time.Hour
)

// Packet is a packet of a trace, at a time since the first.
type Packet struct {
	At   time.Duration
	Size units.Size
}

// Trace is packets to be sent over and over. It never changes.
type Trace struct {
	Packets []Packet
	// Period is the time of one round: one mean gap longer than the packets' span.
	Period time.Duration
	Rate   units.Rate
}

// parsed lets the runs of a study share one copy.
var parsed sync.Map // of weak.Pointer[Trace], by the hash of the file

// Read reads a file.
func Read(path string) (*Trace, error) {
	data, err := tomlfile.ReadLimited(path, MaxFileSize)
	if err != nil {
		return nil, err
	}
	hash := sha256.Sum256(data)
	entry, _ := parsed.Load(hash)
	if known, _ := entry.(weak.Pointer[Trace]); known.Value() != nil {
		return known.Value(), nil
	}
	t, err := Parse(path, data)
	if err == nil {
		parsed.Store(hash, weak.Make(t))
	}
	return t, err
}

// Parse reads data, which errors will call name.
func Parse(name string, data []byte) (*Trace, error) {
	parse := parseCSV
	if capture.Recognise(data) {
		parse = parseCapture
	}
	packets, err := parse(name, data)
	if err != nil {
		return nil, err
	}
	if len(packets) < 2 || packets[len(packets)-1].At == packets[0].At || packets[len(packets)-1].At-packets[0].At > maxSpan {
		return nil, &setting.Error{File: name, Problem: "needs at least two packets, at different times within a week; times are in seconds"}
	}
	t := &Trace{}
	var total units.Size
	for _, p := range packets {
		// What an offload had merged goes out in pieces, and nothing is too small for a time stamp.
		for left := p.Size; left > 0; left -= stream.MaxPacket {
			size := max(min(left, stream.MaxPacket), stream.MinPacket)
			t.Packets, total = append(t.Packets, Packet{p.At - packets[0].At, size}), total+size
		}
		if len(t.Packets) > MaxPackets {
			return nil, tooLong(name)
		}
	}
	span := t.Packets[len(t.Packets)-1].At
	t.Period = span + span/time.Duration(len(packets)-1)
	t.Rate = units.RateOf(total, t.Period)
	return t, nil
}

func tooLong(name string) error {
	return &setting.Error{File: name, Problem: "has more than five million packets, which is the limit; cut it"}
}

func parseCapture(name string, data []byte) (packets []Packet, err error) {
	r, err := capture.NewReader(bytes.NewReader(data))
	var first time.Time
	for err == nil && len(packets) <= MaxPackets {
		var p capture.Packet
		p, err = r.Next()
		if err == nil {
			first = cmp.Or(first, p.Time)
			packets = append(packets, Packet{min(max(p.Time.Sub(first), -2*maxSpan), 2*maxSpan), p.Size})
		}
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, &setting.Error{File: name, Problem: err.Error()}
	}
	// Several CPUs may have written them a little out of order.
	slices.SortStableFunc(packets, func(a, b Packet) int { return cmp.Compare(a.At, b.At) })
	return packets, nil
}

// Depth returns the token bucket that one round conforms to at a rate, wherever it begins.
func (t *Trace) Depth(rate units.Rate) units.Size {
	var owed, most float64
	var last time.Duration
	for round := range time.Duration(2) {
		for _, p := range t.Packets {
			at := round*t.Period + p.At
			owed = max(owed-(at-last).Seconds()*rate.BytesPerSecond(), 0) + float64(p.Size)
			most, last = max(most, owed), at
		}
	}
	return units.Size(most + 0.5)
}
