//go:build !linux

package daemon

import (
	"errors"
	"fmt"
	"io"
	"net"
	"runtime"

	"github.com/loadgate/loadgate/internal/config"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/intserv"
)

func claimNamespace() (io.Closer, error) { return io.NopCloser(nil), nil }

func openDatapath(config.Datapath, datapath.Plan) (datapath.Path, config.Datapath, error) {
	return nil, "", fmt.Errorf("a data path on %s: %w", runtime.GOOS, errors.ErrUnsupported)
}

func openHTB([]datapath.Link) (datapath.Queues, []intserv.Scheduler, error) {
	return nil, nil, fmt.Errorf("HTB on %s: %w; set scheduler = \"none\"", runtime.GOOS, errors.ErrUnsupported)
}

func checkForwarding([]net.Interface) error { return nil }
