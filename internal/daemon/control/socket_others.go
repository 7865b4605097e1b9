//go:build !linux

package control

import "net"

// DefaultSocket is where a daemon listens unless told otherwise.
const DefaultSocket = "/var/run/loadgate.sock"

// mayAsk leaves the matter to the socket's file permissions.
func mayAsk(*net.UnixConn) bool { return true }
