package stock

import (
	"strings"
	"testing"

	"github.com/loadgate/loadgate/aqm"
)

const listing = `qdisc tbf 4c47: root refcnt 2 rate 10Mbit burst 3000b lat 1ms
 Sent 900 bytes 9 pkt (dropped 1, overlimits 2 requeues 0)
  marked 1000
qdisc red 4c49: parent 4c47:1 limit 100000b min 10000b max 30000b ecn
 Sent 900 bytes 9 pkt (dropped 1, overlimits 2 requeues 0)
 backlog 0b 0p requeues 0
`

func TestMarksOfEachKind(t *testing.T) {
	for counts, want := range map[string]uint64{
		"  marked 12 early 3 pdrop 0 other 0":                                     12,
		"  maxpacket 1514 drop_overlimit 0 new_flow_count 4 ecn_mark 7 ce_mark 2": 9,
		"  drops 5 6 7\n  marks            1       20      300\n  ack_drop 0 0 0": 321,
		"  prob_mark 1 prob_mark_head 2 prob_drop 9\n  forced_mark 4":             7,
		"": 0,
	} {
		if got := marksIn(listing+counts+"\n", "4c49:"); got != want {
			t.Errorf("%q: %d marks; want %d", counts, got, want)
		}
	}
}

func TestTheTextCannotLeadTCElsewhere(t *testing.T) {
	for text, want := range map[string]string{
		"fq_codel target 5ms": "", "sfq": "", "htb": "", " ": "is missing", "root red": "begins with", "dev eth0 red": "begins with", "-batch x": "begins with",
		"est 1 8 root red": "begins with", "tc qdisc add": "begins with", "red; reboot": "begins with", "red \x00": "NUL",
	} {
		err := (&Scheme{text}).Init(aqm.Link{})
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v; want %q", text, err, want)
		}
	}
}

func FuzzText(f *testing.F) {
	f.Add(listing + "  marks 1 2")
	f.Fuzz(func(t *testing.T, text string) {
		if marksIn(text, "4c49:") > 0 && !strings.Contains(text, "mark") {
			t.Error("marks out of nothing")
		}
		if s := (&Scheme{text}); s.Init(aqm.Link{}) == nil && strings.HasPrefix(Words(s)[0], "-") {
			t.Error("an option of tc's own has passed")
		}
	})
}
