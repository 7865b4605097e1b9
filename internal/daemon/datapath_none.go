//go:build !linux && !freebsd

package daemon

import (
	"errors"
	"fmt"
	"runtime"

	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/datapath"
)

func openDatapath(config.Datapath, datapath.Plan) (datapath.Path, config.Datapath, error) {
	return nil, "", fmt.Errorf("a data path on %s: %w", runtime.GOOS, errors.ErrUnsupported)
}
