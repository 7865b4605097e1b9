package trace

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/units"
)

const ms = time.Millisecond

var forms = map[string]string{
	"plain":           "time,size\n0,200\n0.02,1600\n0.04,10\n",
	"no header":       "5 200\n5.02   1600\n\n# a note\n5.04 10",
	"Windows":         "\ufeffTime (s);Size\r\n0;200\r\n0,02;1600\r\n0,04;10\r\n;\r\n",
	"milliseconds":    "bytes\ttime_ms\n200\t0\n1600\t20\n10\t40\n",
	"Wireshark's CSV": `"No.","Time","Length","Info"` + "\n" + `"1","0.0","200","a, b"` + "\n" + `"2","0.02","1600",""` + "\n" + `"3","0.04","10","c"`,
}

func TestCSV(t *testing.T) {
	want := []Packet{{0, 200}, {20 * ms, 1500}, {20 * ms, 100}, {40 * ms, 44}}
	for name, text := range forms {
		got, err := Parse("t.csv", []byte(text))
		if err != nil || !slices.Equal(got.Packets, want) || got.Period != 60*ms || got.Rate != units.RateOf(1844, 60*ms) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestBadCSV(t *testing.T) {
	for text, want := range map[string]string{
		"when,size\n0,1\n":             `t.csv:1: "when" is not a time`,
		"0,200\n0,5,200\n":             "t.csv:2: the row has 3 cells",
		"time,size\n1,200\n0.5,200":    "t.csv:3: the time is earlier",
		"time;size\n0;200\n1;1.500":    `t.csv:3: "1.500" is not a size`,
		"time,size\n0,200\nNaN,200":    `t.csv:3: "NaN" is not a time`,
		"time,size\n0,200\n \n0,200\n": "t.csv: needs at least two packets",
	} {
		if _, err := Parse("t.csv", []byte(text)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func TestDepth(t *testing.T) {
	// The largest burst spans the end of one round and the start of the next.
	tr := Trace{Packets: []Packet{{0, 1000}, {999 * ms, 1000}}, Period: time.Second}
	if got := tr.Depth(80 * units.Kbit); got != 1990 {
		t.Errorf("got %v", got)
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range forms {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		tr, err := Parse("t", data)
		if err != nil {
			return
		}
		var last time.Duration
		for _, p := range tr.Packets {
			if p.At < last || p.At > tr.Period || tr.Period <= 0 || p.Size < stream.MinPacket || p.Size > stream.MaxPacket {
				t.Fatalf("%+v after %v, in a period of %v", p, last, tr.Period)
			}
			last = p.At
		}
	})
}

func TestSpreadsheetErrorIsNoComment(t *testing.T) {
	for _, cell := range []string{"#N/A", "#DIV/0!", "#NAME?", "#####"} {
		if _, err := parseCSV("t.csv", []byte("0,200\n"+cell+",200\n1,200\n")); err == nil || !strings.Contains(err.Error(), "t.csv:2") {
			t.Errorf("%s: %v", cell, err)
		}
	}
}
