package call

import (
	"strings"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/host/stream"
)

func TestMeter(t *testing.T) {
	start := time.Unix(1e9, 0)
	packet := func(seq uint32) stream.Packet {
		sent := start.Add(time.Duration(seq+3) * 100 * time.Millisecond)
		return stream.Packet{Seq: seq, Sent: sent, Datagram: stream.Datagram{Size: 1000, Arrived: sent.Add(2 * time.Millisecond)}}
	}
	// The numbers wrap around, 1 comes late, and 3 and 4 never do.
	seqs := []uint32{1<<32 - 3, 1<<32 - 2, 1<<32 - 1, 0, 2, 1, 5, 6}
	m := newMeter(packet(seqs[0]))
	for _, seq := range seqs {
		m.add(packet(seq))
	}
	if got, want := strings.TrimSpace(m.endPeriod(time.Second)), "64.0 kbit/s  loss 20.0%  delay 2.00 ms (max 2.00 ms)"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if got := m.endPeriod(time.Second); got != "" {
		t.Errorf("a silent second gave %q", got)
	}
}
