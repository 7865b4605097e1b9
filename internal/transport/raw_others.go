//go:build !linux && !freebsd

package transport

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime"
)

const kernelFragments = true

type rawSockets struct{ sources []source }

func openRaw(bool) (*rawSockets, error) {
	return nil, fmt.Errorf("RSVP over raw IP on %s: %w", runtime.GOOS, errors.ErrUnsupported)
}

func (*rawSockets) write([]byte, netip.Addr, exit, bool) {}
func (*rawSockets) flush() (lost uint64)                 { return 0 }
func (*rawSockets) closeSenders()                        {}
