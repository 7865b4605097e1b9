//go:build !linux

package control

import (
	"io"
	"net"
)

// DefaultSocket is where a daemon listens unless told otherwise.
const DefaultSocket = "/var/run/loadgate.sock"

// mayAsk leaves the matter to the socket's file permissions.
func mayAsk(*net.UnixConn) bool { return true }

// isDaemon leaves the matter to the permissions of the socket's folder.
func isDaemon(*net.UnixConn) bool { return true }

func namesOf(name string) []string { return []string{name} }
func spareName(name string) string { return name }

// ClaimNamespace has nothing to claim here.
func ClaimNamespace() (io.Closer, error) { return io.NopCloser(nil), nil }
