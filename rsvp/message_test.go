package rsvp

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/loadgate/loadgate/units"
)

var (
	v4, v6    = netip.MustParseAddr("198.18.0.1"), netip.MustParseAddr("2001:db8::1")
	addresses = cmpopts.EquateComparable(netip.Addr{}, netip.AddrPort{})
	voice     = NewTokenBucket(80*units.Kbit, 1000, 64, 200)
)

const (
	hex6     = "20010db8 00000000 00000000 00000001"
	voiceHex = "7f000005 461c4000 447a0000 7f800000 00000040 000000c8"
)

// The layouts are written out from RFC 2205 Appendix A and RFC 2210 §3.
var layouts = []struct {
	object Object
	hex    string
}{
	{Session{netip.AddrPortFrom(v4, 5004), 17, 1}, "000c0101 c6120001 1101138c"},
	{Session{netip.AddrPortFrom(v6, 5004), 17, 0}, "00180102" + hex6 + "1100138c"},
	{Hop{v4, 7}, "000c0301 c6120001 00000007"},
	{Hop{v6, 7}, "00180302" + hex6 + "00000007"},
	{TimeValues{30 * time.Second}, "00080501 00007530"},
	{ErrorSpec{Node: v4, Flags: InPlace, Fault: ErrBandwidth}, "000c0601 c6120001 01010002"},
	{ErrorSpec{Node: v6, Fault: ErrBadTspec}, "00180602" + hex6 + "00150004"},
	{Room{ExampleEnterprise, v4, 4_000_000, 3000}, "0028fc4c 00007ed9 00000000 00000000 0000ffff c6120001 00000000 003d0900 00000000 00000bb8"},
	{Opaque{ClassRoom, 1, []byte{0, 0, 0, 9}}, "0008fc01 00000009"},
	{Scope{v4, v4.Next()}, "000c0701 c6120001 c6120002"},
	{Scope{v6}, "00140702" + hex6},
	{FixedFilter, "00080801 0000000a"},
	{Flowspec{Service: ControlledLoad, TokenBucket: voice}, "00240902 00000007 05000006" + voiceHex},
	{Flowspec{Guaranteed, voice, Rspec{10000, 9}}, "00300902 0000000a 02000009" + voiceHex + "82000002 461c4000 00000009"},
	{FilterSpec{netip.AddrPortFrom(v4, 80)}, "000c0a01 c6120001 00000050"},
	{SenderTemplate{netip.AddrPortFrom(v6, 80)}, "00180b02" + hex6 + "00000050"},
	{SenderTspec{voice}, "00240c02 00000007 01000006" + voiceHex},
	{
		Adspec{{General, true, []Parameter{{4, 0, []uint32{3}}}}, {Service: ControlledLoad}},
		"00180d02 00000004 01800002 04000001 00000003 05000000",
	},
	{ResvConfirm{v4}, "00080f01 c6120001"},
	{
		LoadReport{ExampleEnterprise, 1000, 439, 200_000, 200 * time.Millisecond, 2},
		"0024bc01 00007ed9 000003e8 000001b7 00000000 00030d40 00000000 0bebc200 02000000",
	},
	{Opaque{ClassLoadReport, 1, []byte{0, 0, 0, 9}}, "0008bc01 00000009"}, // another vendor's
	{Opaque{ClassFlowspec, 2, []byte{0, 0, 0, 0}}, "00080902 00000000"},
	{Opaque{ClassSession, 7, []byte{1, 2, 3, 4}}, "00080107 01020304"},
}

func unhex(t testing.TB, text string) []byte {
	t.Helper()
	data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func encode(t testing.TB, m *Message) []byte {
	t.Helper()
	data, err := m.MarshalBinary()
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestObjectLayouts(t *testing.T) {
	for _, l := range layouts {
		m := &Message{Type: Resv, SendTTL: 64, Objects: []Object{l.object}}
		data := encode(t, m)
		if want := unhex(t, l.hex); !bytes.Equal(data[headerSize:], want) {
			t.Errorf("%v:\n got %x\nwant %x", l.object.Kind(), data[headerSize:], want)
		}
		got, err := Parse(data)
		if diff := cmp.Diff(m, got, addresses); err != nil || diff != "" {
			t.Errorf("%v does not read back: %v\n%s", l.object.Kind(), err, diff)
		}
	}
}

func TestParseErrors(t *testing.T) {
	for name, c := range map[string]struct {
		hex  string
		want error
	}{
		"no checksum":        {"10010000 40000008", nil},
		"right checksum":     {"1001aff6 40000008", nil},
		"zero sum as ffff":   {"1001ffff eff60008", nil},
		"wrong checksum":     {"1001aff7 40000008", ErrChecksum},
		"short header":       {"10010000", ErrMalformed},
		"version 2":          {"20010000 40000008", ErrMalformed},
		"cut off":            {"10010000 4000000c", ErrMalformed},
		"empty object":       {"10010000 4000000c 00000501", ErrMalformed},
		"object past end":    {"10010000 4000000c 00080501", ErrMalformed},
		"odd object":         {"10010000 4000000e 00060501 0000", ErrMalformed},
		"session too short":  {"10010000 40000010 00080101 c6120001", ErrMalformed},
		"half an IPv6 scope": {"10010000 40000020 00180702" + hex6 + "00000000", ErrMalformed},
	} {
		if _, err := Parse(unhex(t, c.hex)); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestEncodeRefusesWhatCannotBeFramed(t *testing.T) {
	for _, size := range []int{3, 1 << 16} {
		m := Message{Type: Path, Objects: []Object{Opaque{200, 1, make([]byte, size)}}}
		if _, err := m.MarshalBinary(); err == nil {
			t.Errorf("a body of %d bytes was encoded", size)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, l := range layouts {
		data := encode(f, &Message{Type: Path, Objects: []Object{l.object}})
		clear(data[2:4])
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, _ := Parse(data)
		if m == nil {
			return
		}
		PriorityIn(m.Objects)
		first := encode(t, m)
		again, err := Parse(first)
		if err != nil {
			t.Fatalf("%x does not read back: %v", first, err)
		}
		if second := encode(t, again); !bytes.Equal(first, second) || len(first) != int(be.Uint16(data[6:])) {
			t.Errorf("%x became %x, then %x", data, first, second)
		}
	})
}
