//go:build unix

package control

import (
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func serveAt(t *testing.T, path string) {
	t.Helper()
	l, err := Listen(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(l.Close)
	go l.Serve(t.Context(), func(r Request) Status {
		if r.Queues {
			return Status{Role: "node", Queues: []Queue{{Interface: "eth1"}}}
		}
		return Status{Role: "node"}
	})
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v; want %q", err, want)
	}
}

func TestOneDaemonAnswersItsOwner(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	_, err := Ask(path, Request{})
	wantError(t, err, "no daemon answers")
	serveAt(t, path)
	if s, err := Ask(path, Request{Queues: true}); err != nil || len(s.Queues) != 1 || s.Queues[0].Interface != "eth1" {
		t.Errorf("got %+v, %v", s, err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket is %v, %v", info, err)
	}
	_, err = Listen(path)
	wantError(t, err, "another daemon")
}

func TestOnlyADeadSocketIsReplaced(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	if err != nil {
		t.Fatal(err)
	}
	dead.SetUnlinkOnClose(false)
	_ = dead.Close()
	serveAt(t, path)

	notes := filepath.Join(t.TempDir(), "n")
	_ = os.WriteFile(notes, []byte("mine"), 0o600)
	_, err = Listen(notes)
	wantError(t, err, "open the control socket")
	if text, _ := os.ReadFile(notes); string(text) != "mine" {
		t.Error("a user's file is gone")
	}
}

func TestBadClientsHoldNobodyUp(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	serveAt(t, path)
	for _, request := range []string{"", "nonsense", `{"queues": 7}`, strings.Repeat(" ", 5000) + "{}"} {
		conn, err := net.Dial("unix", path)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		if request != "" { // or else it stays silent
			_, _ = conn.Write([]byte(request))
			if answer, _ := io.ReadAll(conn); len(answer) > 0 {
				t.Errorf("%.20q gets the answer %s", request, answer)
			}
		}
		if s, err := Ask(path, Request{}); err != nil || s.Role != "node" {
			t.Errorf("after %.20q: %+v, %v", request, s, err)
		}
	}
}
