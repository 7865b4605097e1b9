//go:build !linux && !freebsd

package sniff

import (
	"errors"
	"net"
)

// Open has no taps to give here.
func Open(net.Interface, Ports) ([]Tap, error) { return nil, errors.ErrUnsupported }
