//go:build !linux

package daemon

import (
	"errors"
	"fmt"
	"runtime"

	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/intserv"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/units"
)

func openHTB([]datapath.Link, bool) (datapath.Queues, []intserv.Scheduler, error) {
	return nil, nil, fmt.Errorf("HTB on %s: %w; set scheduler = \"none\"", runtime.GOOS, errors.ErrUnsupported)
}

func findInherited() (*lcg.Legacy, error) { return nil, nil }

func speedOf(string) units.Rate { return 0 }
