package gauge

import (
	"bytes"
	"encoding/hex"
	"math"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

var (
	near, far = netip.MustParseAddr("198.18.0.1"), netip.MustParseAddr("2001:db8::2")
	example   = Gauge{
		Serial: 0x0102030405060708, Ingress: near, Period: 250 * time.Millisecond, Threshold: 0.8,
		TopUp: Sums{Mean: -1, Peak: 2, Variance: 3e6, Steady: 4, Bursts: 5, Gauges: 0.5}, Claim: Claim{80 * units.Kbit, 7},
		Reading: Reading{
			Links: 2, Route: 9, Unmarked: 0.2, Pace: time.Millisecond, Rate: 10 * units.Mbit, Load: 9 * units.Mbit,
			Spare: -units.Mbit, Room: 500 * units.Kbit, Depth: 256, Fullest: near, SpareAt: near, RoomAt: far, DepthAt: far,
		},
	}
)

// The layout is written out from docs/gauge.md.
func TestWireFormat(t *testing.T) {
	const nearHex, farHex = "00000000 00000000 0000ffff c6120001", "20010db8 00000000 00000000 00000002"
	const reading = "0002 3333 00000009 000003e8 00002710 00002328 fffffc18 000001f4 00000100 00000000" + nearHex + nearHex + farHex + farHex
	unhex := func(text string) []byte { b, _ := hex.DecodeString(strings.ReplaceAll(text, " ", "")); return b }
	want := unhex("4c476731 cccc 00fa 0102030405060708" + nearHex +
		"ffffffffffffffff 0000000000000002 0000000000000003 0000000000000004 0000000000000005 0000000000008000 00000050 00000007" + reading + "0000")
	payload := example.Append(nil)
	if back, ok := Parse(payload); !bytes.Equal(payload[:Size-2], want) || iphdr.Checksum(payload) != 0 || !ok || back != example {
		t.Errorf("got  %x\nwant %x\nwhich reads as %+v", payload, want, back)
	}
	for body, report := range map[string]Report{"00000007": {Enterprise: 7}, "00000007 0000000000000001" + reading: {7, 1, example.Reading}} {
		object, _ := report.Object().(rsvp.Opaque)
		if back, ok := ParseReport(object); !bytes.Equal(object.Body, unhex(body)) || !ok || back != report {
			t.Errorf("got %x, which reads as %+v", object.Body, back)
		}
	}
}

// link has carried a load for a second.
type link struct {
	Meter
	aqm.Link
	place Place
}

func newLink(addr netip.Addr, rate, load units.Rate) *link {
	l := &link{Link: aqm.Link{Rate: rate, Buffer: 60 * units.KB}, place: PlaceOf(addr, 1)}
	for at := time.Duration(0); load > 0 && at < time.Second; at += load.TimeFor(100) {
		l.Count(at, 100)
	}
	return l
}

func read(now time.Duration, g Gauge, path ...*link) Reading {
	g.Threshold = 0.8
	for _, l := range path {
		l.Read(now, &g, l.place, l.Link, dqm.NewLBM(l.Link))
	}
	return g.Reading
}

func wantMbit(t *testing.T, what string, got units.Rate, want float64) {
	t.Helper()
	if math.Abs(float64(got)/1e6-want) > 0.02 {
		t.Errorf("%s is %s; want %g Mbit/s", what, got.Rounded(), want)
	}
}

func TestEachFigureIsThatOfItsWorstLink(t *testing.T) {
	wide, narrow := newLink(near, 100*units.Mbit, 79*units.Mbit), newLink(far, 10*units.Mbit, 5*units.Mbit)
	r := read(time.Second, Gauge{}, wide, narrow)
	wantMbit(t, "load", r.Load, 79)
	wantMbit(t, "room under the threshold", r.Spare, 1)
	wantMbit(t, "room", r.Room, 4.5)
	if r.Links != 2 || r.Fullest != near || r.SpareAt != near || r.RoomAt != far || r.Depth != 40_000 ||
		math.Abs(1-r.Unmarked-dqm.DefaultCurve.PathProbability(0.79, 0.5)) > 0.005 {
		t.Errorf("got %+v", r)
	}
	if r.Route == read(time.Second, Gauge{}, narrow, wide).Route || r.Route != read(time.Second, Gauge{}, wide, narrow).Route {
		t.Error("Route does not tell paths apart")
	}
	wantMbit(t, "load after a pause", read(2*time.Second, Gauge{}, wide).Load, 0)
}

func TestAClaimCountsForOthersAndFades(t *testing.T) {
	l := newLink(near, 10*units.Mbit, 0)
	wantMbit(t, "the first one's room", read(0, Gauge{Claim: Claim{6 * units.Mbit, 24_000}}, l).Room, 9.5)
	if second := read(0, Gauge{}, l); second.Depth != 32_000 {
		t.Errorf("the second one may burst %v", second.Depth)
	}
	wantMbit(t, "the second one's room", read(0, Gauge{}, l).Room, 3.5)
	wantMbit(t, "the room later", read(Memory, Gauge{}, l).Room, 9.5-6/math.E)
}

func TestRoomForSilentSources(t *testing.T) {
	// Sixteen silent sources of 1 Mbit/s, each on for a quarter of the time.
	cameras := Sums{Mean: 4e6, Peak: 16e6, Variance: 3e12}
	for _, c := range []struct {
		sums Sums
		room float64
	}{{cameras, 10 - 4 - 3*math.Sqrt(3)}, {cameras.Plus(1, Sums{Steady: 1e6}), 10 - 4 - 4*math.Sqrt(3)}, {Sums{Mean: 1e6, Peak: 4e6, Variance: 3e12}, 6}} {
		wantMbit(t, "room", read(0, Gauge{TopUp: c.sums}, newLink(near, 10*units.Mbit, 0)).Room, c.room)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(example.Append(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		ParseReport(rsvp.Opaque{Class: rsvp.ClassLoadReport, CType: reportCType, Body: data})
		if len(data) == Size { // or hardly any would get past the checksum
			data = bytes.Clone(data[:Size-2])
			data = be.AppendUint16(data, iphdr.Checksum(data))
		}
		g, ok := Parse(data)
		if !ok {
			return
		}
		l := newLink(near, units.Mbit, 0)
		l.Read(time.Second, &g, l.place, l.Link, dqm.NewLBM(l.Link))
		if after, ok := Parse(g.Append(nil)); !ok || after.Serial != g.Serial {
			t.Errorf("a link has spoilt %+v", g)
		}
	})
}
