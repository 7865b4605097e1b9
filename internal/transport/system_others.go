//go:build !linux

package transport

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"

	"github.com/loadgate/loadgate/rsvp/engine"
)

var errUnsupported = fmt.Errorf("RSVP on %s: %w", runtime.GOOS, errors.ErrUnsupported)

func configure(*net.IPConn, Role) error { return errUnsupported }

type routeTable struct{}

func openRouteTable() (*routeTable, error)                 { return nil, errUnsupported }
func (*routeTable) lookUp(netip.Addr) (engine.Route, bool) { return engine.Route{}, false }
func (*routeTable) close() error                           { return nil }
