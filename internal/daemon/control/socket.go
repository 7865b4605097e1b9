// Package control is a daemon's control socket. A client sends one Request as
// JSON, and gets one Status back.
package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"time"
)

const patience = 10 * time.Second

// Listener is the daemon's end.
type Listener struct{ listener *net.UnixListener }

// Listen opens the socket at path, or at DefaultSocket if that is empty.
func Listen(path string) (*Listener, error) {
	path = cmp.Or(path, DefaultSocket)
	if conn, err := net.Dial("unix", path); err == nil {
		_ = conn.Close()
		return nil, fmt.Errorf("another daemon is using the control socket %s; stop it, or set the key socket", path)
	}
	inFilesystem := !strings.HasPrefix(path, "@")
	if info, err := os.Lstat(path); inFilesystem && err == nil && info.Mode().Type() == os.ModeSocket {
		_ = os.Remove(path) // a killed daemon's; if it stays, listening fails below
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	if err == nil && inFilesystem {
		err = os.Chmod(path, 0o600)
		if err != nil {
			_ = listener.Close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("open the control socket: %w", err)
	}
	return &Listener{listener}, nil
}

// Close removes the socket.
func (l *Listener) Close() { _ = l.listener.Close() }

// Serve answers requests until ctx ends.
func (l *Listener) Serve(ctx context.Context, answer func(Request) Status) {
	defer context.AfterFunc(ctx, l.Close)()
	for {
		conn, err := l.listener.AcceptUnix()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			time.Sleep(100 * time.Millisecond) // out of descriptors; forwarding must go on
		case !mayAsk(conn):
			_ = conn.Close()
		default:
			go serve(conn, answer)
		}
	}
}

func serve(conn net.Conn, answer func(Request) Status) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(patience))
	var request Request
	if json.NewDecoder(io.LimitReader(conn, 4096)).Decode(&request) == nil {
		_ = json.NewEncoder(conn).Encode(answer(request)) // the client has gone
	}
}

// Ask puts a request to the daemon at path, or at DefaultSocket if that is empty.
func Ask(path string, request Request) (status Status, err error) {
	path = cmp.Or(path, DefaultSocket)
	conn, err := net.Dial("unix", path)
	if err != nil {
		return status, fmt.Errorf("no daemon answers (if it has its own socket, name that with --socket or -c): %w", err)
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(patience))
	err = json.NewEncoder(conn).Encode(request)
	if err == nil {
		err = json.NewDecoder(conn).Decode(&status)
	}
	if err != nil {
		return status, fmt.Errorf("the daemon at %s gave no answer (it answers only root and its own user): %w", path, err)
	}
	return status, nil
}
