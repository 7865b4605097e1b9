package sniff

import (
	"encoding/hex"
	"fmt"
	"testing"

	"golang.org/x/net/bpf"
)

const (
	addrs4 = "c6120001" + "c6120302"
	addrs6 = "20010db8000000000000000000000001" + "20010db8000000000000000000000002"
	to5004 = "0fa0138c" + "00100000"
	flow4  = "[udp 198.18.0.1:4000 > 198.18.3.2:5004]"
	flow6  = "[udp [2001:db8::1]:4000 > [2001:db8::2]:5004]"
)

var packets = []struct{ name, hex, want string }{
	{"RTP", "450000240000000040110000" + addrs4 + to5004 + "8060", flow4},
	{"RTCP", "450000240000000040110000" + addrs4 + to5004 + "80c8", "[]"},
	{"options", "460000240000000040110000" + addrs4 + "01010101" + to5004, flow4},
	{"TCP", "450000240000000040060000" + addrs4 + to5004, "[tcp 198.18.0.1:4000 > 198.18.3.2:5004]"},
	{"ICMP", "450000240000000040010000" + addrs4 + to5004, "[]"},
	{"a lower port", "450000240000000040110000" + addrs4 + "0fa0138b00100000", "[]"},
	{"a higher port", "600000000008113f" + addrs6 + "0fa0139300100000", "[]"},
	{"a first fragment", "450000240000200040110000" + addrs4 + to5004, flow4},
	{"a later one", "45000024000000b940110000" + addrs4 + to5004, "[]"},
	{"IPv6", "600000000008113f" + addrs6 + to5004, flow6},
	{"its first fragment", "6000000000102c3f" + addrs6 + "1100000100000001" + to5004, flow6},
	{"ARP", "0001080006040001" + addrs6, "[]"},
}

func TestWhatIsSighted(t *testing.T) {
	const linkHeader = 14
	machine, err := bpf.NewVM(filter(Ports{5004, 5010}, linkHeader))
	if err != nil {
		t.Fatal(err)
	}
	for _, p := range packets {
		frame, _ := hex.AppendDecode(make([]byte, linkHeader), []byte(p.hex))
		taken, err := machine.Run(frame)
		if got := fmt.Sprint(appendFlow(nil, frame[linkHeader:max(min(taken, len(frame)), linkHeader)])); got != p.want || err != nil {
			t.Errorf("%s: got %s, %v; want %s", p.name, got, err, p.want)
		}
	}
}

func FuzzAppendFlow(f *testing.F) {
	for _, p := range packets {
		packet, _ := hex.DecodeString(p.hex)
		f.Add(packet)
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		for _, flow := range appendFlow(nil, packet) {
			if !flow.Src.IsValid() || flow.Src.Addr().Is4() != flow.Dst.Addr().Is4() {
				t.Error(flow)
			}
		}
	})
}
