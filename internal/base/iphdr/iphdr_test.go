package iphdr

import (
	"bytes"
	"encoding/hex"
	"net/netip"
	"reflect"
	"testing"

	"github.com/loadgate/loadgate/ecn"
)

const (
	addrs4 = "c6120001" + "c6120002"
	addrs6 = "20010db8000000000000000000000001" + "20010db8000000000000000000000002"
	ports  = "03e807d0" + "00080000"
)

var packets = []struct {
	name, hex, src, dst string
	protocol            uint8
}{
	{"IPv4", "45ba001c000040003f110000" + addrs4 + ports, "198.18.0.1:1000", "198.18.0.2:2000", UDP},
	{"IPv4 options", "46ba0020000000003f060000" + addrs4 + "94040000" + ports, "198.18.0.1:1000", "198.18.0.2:2000", TCP},
	{"IPv4 first fragment", "45ba001c000020003f110000" + addrs4 + ports, "198.18.0.1:0", "198.18.0.2:0", UDP},
	{"IPv4 last fragment", "45ba001c000000b93f110000" + addrs4 + ports, "198.18.0.1:0", "198.18.0.2:0", UDP},
	{"no ports", "45ba001c000000003f2e0000" + addrs4 + ports, "198.18.0.1:0", "198.18.0.2:0", RSVP},
	{"IPv6", "6ba000000008113f" + addrs6 + ports, "[2001:db8::1]:1000", "[2001:db8::2]:2000", UDP},
	{"IPv6 options", "6ba000000010003f" + addrs6 + "1100050200010100" + ports, "[2001:db8::1]:1000", "[2001:db8::2]:2000", UDP},
	{"IPv6 fragment", "6ba0000000102c3f" + addrs6 + "1100000100000001" + ports, "[2001:db8::1]:0", "[2001:db8::2]:0", 44},
}

func TestParse(t *testing.T) {
	for _, p := range packets {
		raw, _ := hex.DecodeString(p.hex)
		got, ok := Parse(raw)
		want := Header{netip.MustParseAddrPort(p.src), netip.MustParseAddrPort(p.dst), p.protocol, 63, 46, ecn.ECT0, got.Payload}
		if !ok || !reflect.DeepEqual(got, want) || want.Src.Port() != 0 && hex.EncodeToString(got.Payload) != ports {
			t.Errorf("%s: got %+v, %v; want %+v", p.name, got, ok, want)
		}
	}
}

func TestChecksum(t *testing.T) {
	// The example of RFC 1071 §3, whose sum is ddf2.
	if got := Checksum([]byte{0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7}); got != ^uint16(0xddf2) {
		t.Errorf("got %04x", got)
	}
}

// SetClass must change those fields alone, and keep the checksum right.
func FuzzSetClass(f *testing.F) {
	for i, p := range packets {
		raw, _ := hex.DecodeString(p.hex)
		f.Add(raw, uint8(i))
	}
	f.Fuzz(func(t *testing.T, raw []byte, bits uint8) {
		want, ok := Parse(raw)
		if !ok {
			return
		}
		raw = bytes.Clone(raw)
		var header []byte
		if want.Src.Addr().Is4() {
			header = raw[:raw[0]&0x0f*4]
			be.PutUint16(header[10:], 0)
			be.PutUint16(header[10:], Checksum(header))
		}
		if want.IsFragment() && len(ParseFragment(raw, &want).Data) > len(raw)-20 {
			t.Error("a fragment has more data than the packet")
		}
		want.DSCP, want.ECN = bits>>2, ecn.Codepoint(bits&0b11)
		SetClass(raw, want.DSCP, want.ECN)
		if got, _ := Parse(raw); !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, want %+v", got, want)
		}
		if header != nil && Checksum(header) != 0 {
			t.Errorf("stale checksum in %x", header)
		}
	})
}
