package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/daemon/control"
)

// This is also the example in docs/architecture.md. The deep buckets are for emulated guests, which stall.
func TestOnlyReservedPacketsCrossTheCoreAsECT(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newNetwork(t, datapath, "alice in core out bob", "carol in2 core")
		for _, name := range []string{"in", "in2", "out"} {
			n.gateway(name, "")
		}
		n.node("core", "link.to-out = {rate = '10Mbit', aqm = 'lbm'}")
		inside, outside := n.tap("core", "out"), n.tap("out", "bob")

		n.start("bob", "receive", "5004").expect("listening")
		n.start("bob", "receive", "5006", "--no-reserve").expect("listening")
		n.start("alice", "send", n.addr("bob")+":5004", "--burst", "16kB").expect("admitted")
		n.start("carol", "send", overIPv6(n.addr("bob")), "--burst", "16kB").expect("admitted")
		n.start("carol", "send", n.addr("bob")+":5006", "--no-reserve", "--ecn")

		inside.wantECN(5004, true)
		inside.wantECN(5006, false)
		outside.wantECN(5004, false)
		n.await("out", "both ingresses as peers", func(s control.Status) bool { return len(s.Peers) == 2 })
	})
}

func TestTheFixtureLeavesOffloadsOn(t *testing.T) {
	t.Parallel()
	for _, disabled := range []bool{false, true} {
		n := newNetwork(t, "", "alice core bob")
		if disabled {
			n.disableOffloads()
		}
		cable := n.tap("core", "bob")
		n.download("alice", "bob", 300*time.Millisecond)
		cable.await(5, "of the download", toPort(downloadPort))
		if large := cable.seen(func(p packet) bool { return p.size > 1500 }); (len(large) == 0) != disabled {
			t.Errorf("with offloads disabled: %t, %d packets are larger than the MTU", disabled, len(large))
		}
	}
}

const downloadPort = 8000

// download sends up to 20 MB over TCP, for so long at most.
func (n *network) download(from, to string, duration time.Duration) {
	var listener net.Listener
	var conn net.Conn
	var err error
	n.in(to, func() { listener, err = net.Listen("tcp", fmt.Sprint(":", downloadPort)) })
	must(n.t, err)
	defer listener.Close()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			_, _ = io.Copy(io.Discard, conn)
			_ = conn.Close()
		}
	}()
	n.in(from, func() { conn, err = net.Dial("tcp", fmt.Sprint(n.addr(to), ":", downloadPort)) })
	must(n.t, err)
	defer conn.Close()
	must(n.t, conn.SetDeadline(time.Now().Add(duration)))
	if _, err := conn.Write(make([]byte, 20<<20)); !errors.Is(err, os.ErrDeadlineExceeded) {
		must(n.t, err)
	}
}
