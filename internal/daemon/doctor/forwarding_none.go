//go:build !linux && !freebsd

package doctor

import "net"

// Forwarding cannot tell here.
func Forwarding([]net.Interface) (off Finding, found bool) { return off, false }
