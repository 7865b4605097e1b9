package daemon

import (
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/divert"
)

func openDatapath(choice config.Datapath, plan datapath.Plan) (datapath.Path, config.Datapath, error) {
	if err := setting.OneOf("datapath", choice, config.Auto, config.Divert); err != nil {
		return nil, choice, err
	}
	socket, err := divert.Bind()
	if err != nil {
		return nil, choice, err
	}
	path, err := divert.Open(plan, socket, divert.IPFW)
	return path, config.Divert, err
}
