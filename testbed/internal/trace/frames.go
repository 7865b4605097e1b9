package trace

import (
	"errors"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/units"
)

// frameList is a way to write a video's frames, one to a row.
type frameList struct {
	// shape matches a row whose cells are joined by spaces.
	shape *regexp.Regexp
	unit  time.Duration
}

var frameLists = []frameList{
	{regexp.MustCompile(`^\d+ (?i:[IPBH]|PB|IDR) (?P<time>\S+) (?P<size>\S+)$`), time.Millisecond},   // ns-3, and TU Berlin's traces
	{regexp.MustCompile(`^\d+ [IPBH] (?P<size>\S+) \d+ (?P<time>\S+)$`), time.Second},                // EvalVid
	{regexp.MustCompile(`^(?:packet|frame) (?P<time>\S+) (?P<size>\S+)(?: [A-Z_]+)?$`), time.Second}, // ffprobe's CSV
}

const (
	udpHeaders   units.Size = 20 + 8
	largestFrame            = 16 << 20
)

var errNotAFrame = errors.New("the row is not like the first; each needs a frame's time, and its size in bytes")

func (l frameList) read(row string) (frame Packet, err error) {
	match := l.shape.FindStringSubmatch(row)
	if match == nil {
		return frame, errNotAFrame
	}
	at, ok := parseTime(match[l.shape.SubexpIndex("time")], l.unit)
	size, err := strconv.Atoi(match[l.shape.SubexpIndex("size")])
	if !ok || err != nil || size < 0 || size > largestFrame {
		return frame, errNotAFrame
	}
	return Packet{at, units.Size(size)}, nil
}

// addFrames puts each into UDP packets. A list in the order of coding has its B frames
// after the ones that they come before. They are sent in that order, at the video's pace.
func (r *recording) addFrames(frames []Packet) {
	times := make([]time.Duration, len(frames))
	for i, frame := range frames {
		times[i] = frame.At
	}
	slices.Sort(times)
	const room = stream.MaxPacket - udpHeaders
	for i, frame := range frames {
		for left := frame.Size; left > 0 && r.count <= MaxPackets; left -= room {
			r.add(flow{}, Packet{times[i], min(left, room) + udpHeaders})
		}
	}
	r.frames = len(frames)
}
