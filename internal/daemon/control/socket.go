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

const patience, retryAfter = 10 * time.Second, 100 * time.Millisecond

// Listener is the daemon's end.
type Listener struct{ listener *net.UnixListener }

// Listen opens the socket at path, or at DefaultSocket if that is empty.
func Listen(path string) (*Listener, error) {
	path = cmp.Or(path, DefaultSocket)
	listener, err := listen(path)
	switch {
	case errors.Is(err, errInUse):
		return nil, fmt.Errorf("another daemon is using the control socket %s; stop it, or set the key socket", path)
	case err != nil:
		return nil, fmt.Errorf("open the control socket: %w", err)
	}
	return &Listener{listener}, nil
}

var (
	errInUse    = errors.New("a daemon has the socket")
	errImpostor = errors.New("the socket is held by a program that has no right to the network's settings, and so is no daemon")
)

func isAbstract(name string) bool { return strings.HasPrefix(name, "@") }

// listen gives way only to a daemon.
func listen(name string) (*net.UnixListener, error) {
	if conn, err := dial(name); err == nil {
		_ = conn.Close()
		return nil, errInUse
	}
	if isAbstract(name) {
		listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: name})
		if err == nil {
			return listener, nil
		}
		if conn, err := dial(name); err == nil { // it has started at the same moment
			_ = conn.Close()
			return nil, errInUse
		}
		return net.ListenUnix("unix", &net.UnixAddr{Name: spareName(name)})
	}
	if info, err := os.Lstat(name); err == nil && info.Mode().Type() == os.ModeSocket {
		_ = os.Remove(name) // a killed daemon's, or an impostor's; if it stays, listening fails below
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: name})
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(name, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// dial connects to the daemon that has a name, or a spare one in its place.
func dial(name string) (_ *net.UnixConn, why error) {
	for _, candidate := range namesOf(name) {
		conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: candidate})
		if err == nil && isDaemon(conn) {
			return conn, nil
		}
		if err == nil {
			_, err = conn.Close(), errImpostor
		}
		why = cmp.Or(why, err)
	}
	return nil, why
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
			time.Sleep(retryAfter) // out of descriptors; forwarding must go on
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
	conn, err := dial(path)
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
