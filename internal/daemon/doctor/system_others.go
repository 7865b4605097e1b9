//go:build !linux

package doctor

import (
	"errors"
	"fmt"
	"net"
	"runtime"
)

// Port finds none here.
func Port(net.Interface) (port Finding, found bool) { return port, false }

func (e *examination) checkSystem() {
	e.doubt("routes, offloads and the firewall are not checked on "+runtime.GOOS, "see that nothing translates addresses, and that IP protocol 46 gets through")
}

// Leftovers finds none here.
func Leftovers() []string { return nil }

// Clean is for Linux.
func Clean() ([]string, error) {
	return nil, fmt.Errorf("clean on %s: %w; on FreeBSD, use \"ipfw delete set 29\"", runtime.GOOS, errors.ErrUnsupported)
}
