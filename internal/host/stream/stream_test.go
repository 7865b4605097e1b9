package stream

import (
	"net"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/loadgate/loadgate/ecn"
)

var loopback = netip.MustParseAddrPort("127.0.0.1:0")

func TestOverLoopback(t *testing.T) {
	receiver, err := Listen(loopback)
	if err != nil {
		t.Fatal(err)
	}
	defer receiver.Close()
	at, _ := receiver.conn.LocalAddr().(*net.UDPAddr)
	sender, err := Dial(loopback, at.AddrPort(), 0, ecn.ECT1)
	if err != nil {
		t.Fatal(err)
	}
	defer sender.Close()
	for seq := range uint32(3) {
		stamp := time.Now()
		if err := sender.Send(200, stamp); err != nil {
			t.Fatal(err)
		}
		p, err := receiver.Read()
		if err != nil || p.Seq != seq || p.Size != 200 || p.Src != sender.Flow().Src || !p.Sent.Equal(stamp) || runtime.GOOS == "linux" && p.ECN != ecn.ECT1 {
			t.Errorf("got %+v, %v", p, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(magic + "0123456789ab"))
	f.Fuzz(func(t *testing.T, payload []byte) {
		if p, ok := (Datagram{Payload: payload}).Packet(); ok && len(payload) < stampSize {
			t.Errorf("%x passes for packet %d", payload, p.Seq)
		}
	})
}
