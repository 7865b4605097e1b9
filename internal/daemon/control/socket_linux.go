package control

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// DefaultSocket is an abstract socket. Each network namespace has its own, and
// it leaves no file behind.
const DefaultSocket = "@loadgate"

// Any user can take an abstract name. So a daemon whose name is taken adds a random
// ending, and whoever looks for it asks the kernel who is at the other end.

func spareName(name string) string { return name + "/" + rand.Text() }

// namesOf lists a socket's name, and the spare ones that are in use.
func namesOf(name string) []string {
	names := []string{name}
	table, _ := os.ReadFile("/proc/thread-self/net/unix")
	for line := range strings.Lines(string(table)) {
		if fields := strings.Fields(line); isAbstract(name) && len(fields) == 8 && strings.HasPrefix(fields[7], name+"/") {
			names = append(names, fields[7])
		}
	}
	return names
}

func otherEnd(conn *net.UnixConn) (peer *unix.Ucred) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { peer, _ = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	}
	return peer
}

func isRootOrSelf(peer *unix.Ucred) bool {
	return peer != nil && (peer.Uid == 0 || int(peer.Uid) == os.Geteuid())
}

// mayAsk stands in for the file permissions that an abstract socket lacks.
func mayAsk(conn *net.UnixConn) bool { return isRootOrSelf(otherEnd(conn)) }

var privileges = regexp.MustCompile(`(?s)\nUid:\t\d+\t(\d+).*\nCapEff:\t(\w+)`)

// isDaemon reports whether the other end is root's, this user's, or may administer the network.
func isDaemon(conn *net.UnixConn) bool {
	peer := otherEnd(conn)
	if peer == nil || isRootOrSelf(peer) {
		return peer != nil
	}
	// Anybody has every capability in a user namespace of their own, or by running su.
	process := fmt.Sprint("/proc/", peer.Pid)
	status, _ := os.ReadFile(process + "/status")
	theirs, _ := os.ReadFile(process + "/uid_map")
	ours, _ := os.ReadFile("/proc/self/uid_map")
	found := privileges.FindSubmatch(status)
	if found == nil || string(found[1]) != fmt.Sprint(peer.Uid) || !bytes.Equal(theirs, ours) {
		return false
	}
	capabilities, _ := strconv.ParseUint(string(found[2]), 16, 64)
	return capabilities&(1<<unix.CAP_NET_ADMIN) != 0
}

// ErrTaken means that another daemon has claimed the network namespace.
var ErrTaken = errors.New("another daemon is running in this network namespace; one file can list all its interfaces")

// ClaimNamespace keeps a second daemon from disturbing the first one's rules,
// programs and rate limits. The claim dies with its holder.
func ClaimNamespace() (io.Closer, error) {
	const name = "@loadgate-namespace"
	listener, err := listen(name)
	if errors.Is(err, errInUse) {
		return nil, ErrTaken
	}
	if err != nil {
		return nil, fmt.Errorf("claim the network namespace: %w", err)
	}
	go func() { // or else anybody could fill its backlog, and so hide it
		for conn, err := listener.Accept(); !errors.Is(err, net.ErrClosed); conn, err = listener.Accept() {
			if err == nil {
				_ = conn.Close()
			} else {
				time.Sleep(retryAfter)
			}
		}
	}()
	// Earlier releases look for this one.
	older, _ := net.ListenPacket("unixgram", "@loadgate-datapath")
	return claim{listener, older}, nil
}

type claim struct {
	listener net.Listener
	older    net.PacketConn // nil if somebody else has it
}

func (c claim) Close() error {
	if c.older != nil {
		_ = c.older.Close()
	}
	return c.listener.Close()
}
