// Package trace reads the times and sizes of packets from a capture, a table, or a list of video frames.
package trace

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"crypto/sha256"
	"fmt"
	"io"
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
	// Remarks say what was left out or assumed.
	Remarks []string
}

// parsed lets the runs of a study share one copy.
var parsed sync.Map // of weak.Pointer[Trace], by the hash of the file and the pattern

// Read reads a file. The pattern chooses among its flows, and may be empty.
func Read(path, pattern string) (*Trace, error) {
	data, err := tomlfile.ReadLimited(path, MaxFileSize)
	if err != nil {
		return nil, err
	}
	key := fmt.Sprint(sha256.Sum256(data), pattern)
	entry, _ := parsed.Load(key)
	known, _ := entry.(weak.Pointer[Trace])
	if t := known.Value(); t != nil {
		return t, nil
	}
	t, err := Parse(path, data, pattern)
	if err == nil {
		parsed.Store(key, weak.Make(t))
	}
	return t, err
}

// Parse reads data, which errors will call name.
func Parse(name string, data []byte, pattern string) (*Trace, error) {
	r := &recording{}
	if err := r.read(name, data); err != nil {
		return nil, err
	}
	if r.count > MaxPackets {
		return nil, tooLong(name)
	}
	packets, err := r.choose(pattern)
	if err != nil {
		return nil, &setting.Error{File: name, Problem: err.Error()}
	}
	if len(packets) < 2 || packets[len(packets)-1].At == packets[0].At || packets[len(packets)-1].At-packets[0].At > maxSpan {
		return nil, &setting.Error{File: name, Problem: "needs at least two packets, at different times within a week; times are in seconds"}
	}
	t := &Trace{}
	var total units.Size
	var large int
	for _, p := range packets {
		// What an offload had merged goes out in pieces, and nothing is too small for a time stamp.
		for left := p.Size; left > 0; left -= stream.MaxPacket {
			size := max(min(left, stream.MaxPacket), stream.MinPacket)
			t.Packets, total = append(t.Packets, Packet{p.At - packets[0].At, size}), total+size
		}
		if len(t.Packets) > MaxPackets {
			return nil, tooLong(name)
		}
		if p.Size > stream.MaxPacket {
			large++
		}
	}
	if large > 0 {
		r.remark("has %d packets of more than %d bytes, which are sent in pieces", large, stream.MaxPacket)
	}
	span := t.Packets[len(t.Packets)-1].At
	t.Period = span + span/time.Duration(cmp.Or(r.frames, len(packets))-1)
	t.Rate, t.Remarks = units.RateOf(total, t.Period), r.remarks
	return t, nil
}

func (r *recording) read(name string, data []byte) error {
	unzipped, err := gzip.NewReader(bytes.NewReader(data))
	if err == nil {
		// A capture is read as it is unpacked, and so may be larger than the limit.
		content := bufio.NewReader(unzipped)
		if head, _ := content.Peek(4); capture.Recognise(head) {
			return r.readCapture(name, data)
		}
		data, err = io.ReadAll(io.LimitReader(content, int64(MaxFileSize)+1))
		if err != nil {
			return &setting.Error{File: name, Problem: "cannot be unpacked: " + err.Error()}
		}
	}
	switch {
	case units.Size(len(data)) > MaxFileSize:
		return &setting.Error{File: name, Problem: "unpacks to more than the limit of " + MaxFileSize.String() + "; cut it"}
	case capture.Recognise(data):
		return r.readCapture(name, data)
	}
	return r.readTable(name, data)
}

func tooLong(name string) error {
	return &setting.Error{File: name, Problem: "has more than five million packets, which is the limit; cut it"}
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
