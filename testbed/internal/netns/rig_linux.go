package netns

import (
	"cmp"
	"context"
	"encoding/gob"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/internal/traffic"
	"github.com/loadgate/loadgate/units"
)

type rig struct {
	rigJob
	scenario       *scenario.Scenario
	namespaces     []netdev.Namespace // by the Index of the node
	routes         scenario.Routes
	relays         []*relay
	stallMeters    []*stallMeter
	captures       []*tap
	daemons, hosts []*process
	// With boxes, every node is among the hosts, and lead is how long an order can take to reach one.
	onBoxes bool
	lead    time.Duration
	// sampleLate is the most by which a sample has been late.
	sampleLate time.Duration

	// From the last sample:
	datapaths    []string
	datapathLost uint64
	links        []result.LinkSample
	reports      []hostReport // the final ones
}

func runRig(in *gob.Decoder, out *gob.Encoder) (err error) {
	r := &rig{}
	if err := in.Decode(&r.rigJob); err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	go func() {
		for in.Decode(new(bool)) == nil {
			stop()
		}
		os.Exit(1) // the caller has gone; the kernel now ends every node
	}()
	// Where it may, the rig and its nodes go before the machine's other work.
	_ = unix.Setpriority(unix.PRIO_PGRP, 0, -10)
	r.scenario, err = scenario.Parse("scenario", r.Scenario)
	if err != nil {
		return err
	}
	err = r.build()
	if err == nil && r.Trial {
		err = r.try()
	}
	if err != nil {
		return out.Encode(rigNews{Failure: err.Error(), Unavailable: r.Trial || errors.Is(err, os.ErrPermission)})
	}
	if r.Trial {
		return out.Encode(rigNews{})
	}
	res, err := r.run(ctx, func(p result.Progress) { _ = out.Encode(rigNews{Progress: &p}) })
	if err != nil {
		return out.Encode(rigNews{Failure: err.Error()})
	}
	return out.Encode(rigNews{Result: res})
}

func (r *rig) run(ctx context.Context, progress func(result.Progress)) (*result.Result, error) {
	wiresCtx, stopWires := context.WithCancel(context.Background())
	defer stopWires()
	var wires errgroup.Group
	if err := errors.Join(r.startNodes(), r.startWires(wiresCtx, &wires)); err != nil {
		return nil, err
	}
	return r.measure(ctx, progress, func() error {
		stopWires()
		return wires.Wait()
	})
}

// measure runs the traffic on nodes that are ready.
func (r *rig) measure(ctx context.Context, progress func(result.Progress), stopWires func() error) (*result.Result, error) {
	recorder, err := r.record(ctx, progress)
	if err != nil {
		return nil, err
	}
	drain := r.scenario.Drain() + 200*time.Millisecond
	for i, port := range r.scenario.Network.Links {
		if port.Link.IsStock() { // its queue need not keep to the link's buffer
			drain += r.scenario.LinkAt(port, r.scenario.Duration).Rate.TimeFor(units.Size(r.links[i].Backlog.Bytes))
		}
	}
	time.Sleep(drain)
	reports, err := r.order(hostOrder{Final: true})
	if err := errors.Join(err, stopWires()); err != nil {
		return nil, err
	}
	tallies := make([]traffic.Tallies, len(r.scenario.Classes))
	for _, report := range reports {
		for i, t := range report.Tallies {
			tallies[i].Merge(t)
		}
	}
	r.reports = reports
	res := recorder.Finish(tallies)
	slices.Sort(r.datapaths)
	res.Summary.Datapath = cmp.Or(strings.Join(slices.Compact(r.datapaths), "+"), "none")
	return res, r.judge(res, reports, tallies)
}

func (r *rig) startNodes() error {
	if err := os.MkdirAll(filepath.Join(r.Dir, "nodes"), 0o777); err != nil {
		return err
	}
	for _, node := range r.scenario.Network.Nodes {
		if !r.has(node) {
			continue
		}
		err := r.startDaemon(node)
		if err == nil && node.Role == scenario.Host {
			err = r.startHost(node)
		}
		if err != nil {
			return err
		}
	}
	for _, p := range r.daemons {
		if err := p.awaitDaemon(); err != nil {
			return err
		}
	}
	return nil
}

func (r *rig) startWires(ctx context.Context, group *errgroup.Group) error {
	// Each of these keeps a processor while it sleeps.
	r.stallMeters = newStallMeters()
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + len(r.relays) + len(r.stallMeters))
	for _, s := range r.stallMeters {
		group.Go(func() error { s.run(ctx); return nil })
	}
	for _, relay := range r.relays {
		group.Go(func() error { relay.run(ctx); return nil })
	}
	if !r.Pcap {
		return nil
	}
	for _, port := range r.scenario.Network.Links {
		if err := r.namespaces[port.Node.Index].Do(func() error {
			t, err := openTap(port.Name, true)
			if err == nil {
				r.captures = append(r.captures, t)
				group.Go(func() error { return capture(ctx, t, filepath.Join(r.Dir, port.Link.Name+".pcap")) })
			}
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}

// record runs the traffic to its end, or until ctx ends.
func (r *rig) record(ctx context.Context, progress func(result.Progress)) (*result.Recorder, error) {
	s := r.scenario
	start := time.Now().Add(50*time.Millisecond + r.lead)
	if _, err := r.order(hostOrder{Epoch: start}); err != nil {
		return nil, err
	}
	time.Sleep(time.Until(start))
	sample, err := r.sample(0, false)
	if err != nil {
		return nil, err
	}
	recorder := result.NewRecorder(s, sample)
	for at, last := time.Duration(0), false; !last; {
		at = s.NextSample(at)
		select {
		case <-time.After(time.Until(start.Add(at))):
			last = at == s.Duration
		case <-ctx.Done():
			at, last = min(at, time.Since(start).Truncate(time.Millisecond)+time.Millisecond), true
		}
		sample, err = r.sample(at, last)
		if err != nil {
			return nil, err
		}
		r.sampleLate = max(r.sampleLate, time.Since(start)-at-r.lead)
		progress(recorder.Add(sample))
		if err := r.runEvents(s.EventsAt(at)); err != nil {
			return nil, err
		}
	}
	return recorder, nil
}

func (r *rig) sample(at time.Duration, stop bool) (result.Sample, error) {
	sample := result.NewSample(r.scenario, at)
	r.datapaths, r.datapathLost, r.links = nil, 0, sample.Links
	for _, p := range r.daemons {
		status, err := p.status(control.Request{Peers: true, Queues: true, ResetPeaks: true, Waits: stop || at == r.scenario.Warmup})
		if err != nil {
			return sample, p.failure(err)
		}
		r.enter(&sample, p.node, status)
	}
	reports, err := r.order(hostOrder{Stop: stop, Status: true, At: at})
	for i, report := range reports {
		if report.Status != nil {
			r.enter(&sample, r.hosts[i].node, *report.Status)
		}
		for i, g := range report.Gauges {
			sample.Traffic[i].Merge(g)
		}
	}
	return sample, err
}

// enter puts a daemon's figures into a sample.
func (r *rig) enter(sample *result.Sample, node *scenario.Node, status control.Status) {
	network := r.scenario.Network
	r.datapaths = append(r.datapaths, status.Datapath)
	r.datapathLost += status.Lost
	maps.Copy(sample.Proxies, status.Proxies)
	for _, q := range status.Queues {
		i := slices.IndexFunc(network.Links, func(p *scenario.Port) bool { return p.Node == node && p.Name == q.Interface })
		sample.Links[i] = result.LinkSample{Read: q.Read, Counters: q.Counters}
		// At the end the sources stop, so the wait for the kernel is no part of the run. An older daemon tells no other time.
		if sample.At == r.scenario.Duration || q.Read == 0 {
			sample.Links[i].Read = status.Uptime
		}
	}
	for _, peer := range status.Peers {
		if port := network.Owner(peer.Addr); port != nil {
			sample.AddPeer(node.Name, port.Node.Name, peer.Stale, peer.Load, peer.Scale, peer.LevelFrom)
		}
	}
}
