package daemon

import (
	"errors"
	"slices"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/daemon/doctor"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/bpf"
	"github.com/loadgate/loadgate/internal/datapath/htb"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/internal/datapath/nfqueue"
	"github.com/loadgate/loadgate/internal/datapath/stocked"
)

func openDatapath(choice config.Datapath, plan datapath.Plan) (path datapath.Path, chosen config.Datapath, err error) {
	path, err = stocked.Open(plan, func(plan datapath.Plan) (datapath.Path, error) {
		path, chosen, err = chooseDatapath(choice, plan)
		return path, err
	})
	return path, chosen, err
}

func chooseDatapath(choice config.Datapath, plan datapath.Plan) (datapath.Path, config.Datapath, error) {
	if choice == config.Divert {
		return nil, choice, setting.Errorf("datapath", "is \"divert\", which is for FreeBSD; use \"auto\"")
	}
	touched := slices.Concat(plan.Edge, plan.Core)
	for _, link := range plan.Links {
		touched = append(touched, link.Interface)
	}
	if err := bpf.CheckVisible(touched); err != nil {
		return nil, choice, err
	}
	if choice != config.NFQueue {
		path, err := bpf.Open(plan)
		if choice == config.BPF || !errors.Is(err, bpf.ErrUnavailable) {
			return path, config.BPF, err
		}
		plan.Log.Info("falling back to nfqueue", "reason", err)
	}
	for _, link := range plan.Links {
		if f, found := doctor.QueuedPort(link.Interface, len(plan.Core) > 0); found {
			return nil, config.NFQueue, setting.Errorf("link."+link.Interface.Name, "%v", f)
		}
	}
	if err := bpf.Sweep(); err != nil {
		return nil, config.NFQueue, err
	}
	path, err := nfqueue.Open(plan)
	return path, config.NFQueue, err
}

var openHTB, findInherited, speedOf = htb.Open, bpf.Inherited, netdev.Speed
