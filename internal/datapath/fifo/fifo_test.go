package fifo

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/units"
)

const ms = time.Millisecond

// A packet of 1000 bytes takes 1 ms, and two can wait.
var link = aqm.Link{Rate: 8 * units.Mbit, Buffer: 2000}

// spy gives one verdict, and remembers the queue that it was shown.
type spy struct {
	aqm.DropTail
	verdict aqm.Verdict
	seen    aqm.Queue
}

func (s *spy) Arrive(_ time.Duration, _ aqm.Packet, q aqm.Queue, _ *rand.Rand) aqm.Verdict {
	s.seen = q
	return s.verdict
}

func TestDeparturesAndOverflow(t *testing.T) {
	marker := &spy{}
	q := New(link, marker, nil)
	for i, c := range []struct {
		at, sent time.Duration // sent is 0 for a drop
		seen     aqm.Queue
	}{
		{0, 1 * ms, aqm.Queue{}},
		{0, 2 * ms, aqm.Queue{}},
		{0, 3 * ms, aqm.Queue{Packets: 1, Bytes: 1000}},
		{0, 0, aqm.Queue{Packets: 2, Bytes: 2000}},
		{1 * ms, 4 * ms, aqm.Queue{Packets: 1, Bytes: 1000}},
		{9 * ms, 10 * ms, aqm.Queue{Idle: 5 * ms}},
	} {
		sent, _, ok := q.Offer(c.at, 1000, ecn.ECT0, true)
		if sent != c.sent || ok != (c.sent > 0) || marker.seen != c.seen {
			t.Errorf("packet %d: sent at %v, %v, behind %+v; want %+v", i, sent, ok, marker.seen, c)
		}
	}
	want := Counters{
		Arrived: 6, Carried: Volume{5, 5000}, Reserved: Volume{5, 5000}, QueuedReserved: 5,
		Marks: map[string]uint64{}, Drops: map[string]uint64{Overflow: 1}, Waited: 5 * ms, LongestWait: 2 * ms,
	}
	if diff := cmp.Diff(want, q.Counters(10*ms)); diff != "" {
		t.Error(diff)
	}
}

func TestAMarkDropsWhatCannotCarryIt(t *testing.T) {
	q := New(link, &spy{verdict: aqm.Verdict{Action: aqm.Mark, Reason: "why"}}, nil)
	if _, c, ok := q.Offer(0, 100, ecn.ECT0, true); !ok || c != ecn.CE {
		t.Errorf("an ECT packet: forwarded %v as %v", ok, c)
	}
	if _, _, ok := q.Offer(0, 100, ecn.NotECT, true); ok {
		t.Error("a not-ECT packet was forwarded")
	}
	if c := q.Counters(0); c.Marks["why"] != 1 || c.Drops["why"] != 1 || c.QueuedReserved != 1 {
		t.Errorf("counted %+v", c)
	}
}

func TestCorrect(t *testing.T) {
	// The shadow is 2 ms behind; the real queue may be 500 bytes ahead of it.
	for backlog, want := range map[units.Size]time.Duration{5000: 5 * ms, 1800: 2 * ms, 0: ms / 2} {
		q := New(link, &aqm.DropTail{}, nil)
		q.Offer(0, 1000, ecn.NotECT, true)
		q.Offer(0, 1000, ecn.NotECT, true)
		q.Correct(0, backlog, 500)
		if sent, _, _ := q.Offer(0, 1000, ecn.NotECT, true); sent-ms != want {
			t.Errorf("with a real backlog of %v a packet waits %v; want %v", backlog, sent-ms, want)
		}
	}
}
