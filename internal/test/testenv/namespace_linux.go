package testenv

import (
	"net"
	"net/netip"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// Namespace moves the calling goroutine into a new network namespace, for good.
// The sockets that it opens and the programs that it runs are there too; other
// goroutines, and so subtests, are not.
func Namespace(t testing.TB) {
	t.Helper()
	Root(t)
	runtime.LockOSThread() // never unlocked, so the thread ends with the test
	Require(t, "a network namespace", unix.Unshare(unix.CLONE_NEWNET))
}

// Batch has ip or tc carry out lines of commands, and returns what it prints.
func Batch(t testing.TB, tool, lines string) string {
	t.Helper()
	cmd := exec.Command(Tool(t, tool), "-batch", "-")
	cmd.Stdin = strings.NewReader(lines)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", tool, err, out)
	}
	return string(out)
}

// Wire is Namespace, with an interface through which 198.18.0.2 and 2001:db8::2 are
// reached. Nothing answers there, and the kernel sends nothing of its own.
func Wire(t testing.TB) net.Interface {
	t.Helper()
	Namespace(t)
	Batch(t, "ip", `link add name near type veth peer name far
link set dev near addrgenmode none
link set dev near up
link set dev far up
address add 198.18.0.1/24 dev near
neighbour add 198.18.0.2 lladdr 02:00:00:00:00:02 dev near
address add 2001:db8::1/64 dev near nodad
neighbour add 2001:db8::2 lladdr 02:00:00:00:00:02 dev near
`)
	iface, err := net.InterfaceByName("near")
	if err != nil {
		t.Fatal(err)
	}
	return *iface
}

// SendUDP sends packets with so much payload.
func SendUDP(t testing.TB, src, dst netip.AddrPort, packets, payload int) {
	t.Helper()
	conn, err := net.DialUDP("udp", net.UDPAddrFromAddrPort(src), net.UDPAddrFromAddrPort(dst))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	for range packets {
		if _, err := conn.Write(make([]byte, payload)); err != nil {
			t.Fatal(err)
		}
	}
}
