//go:build !linux && !freebsd

package doctor

import "net"

// Forwarding never fails here, where no daemon runs.
func Forwarding([]net.Interface) error { return nil }
