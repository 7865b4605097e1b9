//go:build !linux && !freebsd

package doctor

import (
	"errors"
	"fmt"
	"net"
	"runtime"
)

// Forwarding cannot tell here.
func Forwarding([]net.Interface) (off Finding, found bool) { return off, false }

// Port finds none here.
func Port(net.Interface) (port Finding, found bool) { return port, false }

func (e *examination) checkSystem() {
	e.doubt("routes, offloads and the firewall are not checked on "+runtime.GOOS, "see that nothing translates addresses, and that IP protocol 46 gets through")
}

// Leftovers finds none here.
func Leftovers() []string { return nil }

// Clean has nothing to do here, where no daemon runs.
func Clean() ([]string, error) {
	return nil, fmt.Errorf("clean on %s: %w", runtime.GOOS, errors.ErrUnsupported)
}
