package daemon

import (
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/daemon/doctor"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/divert"
	"github.com/loadgate/loadgate/internal/datapath/divert/ipfw"
	"github.com/loadgate/loadgate/internal/datapath/stock"
)

func openDatapath(choice config.Datapath, plan datapath.Plan) (datapath.Path, config.Datapath, error) {
	if err := setting.OneOf("datapath", choice, config.Auto, config.Divert); err != nil {
		return nil, choice, err
	}
	for _, link := range plan.Links {
		if stock.Words(link.Marker) != nil {
			return nil, choice, setting.Errorf("link."+link.Interface.Name+".aqm", "is a qdisc of Linux; on FreeBSD use one of loadgate's own schemes, such as fq_codel")
		}
		if port, found := doctor.Port(link.Interface); found {
			return nil, choice, setting.Errorf("link."+link.Interface.Name, "%v", port)
		}
	}
	kernel, err := divert.Bind()
	if err != nil {
		return nil, choice, err
	}
	path, err := divert.Open(plan, kernel, ipfw.Run)
	return path, config.Divert, err
}
