package bpf

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sync/errgroup"

	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/lcg"
)

type path struct {
	log      *slog.Logger
	loader   loader
	marks    chan<- datapath.Mark
	gauges   chan<- lcg.GaugePacket
	table    *table
	loaded   []*ebpf.Collection
	attached []attachment

	mu     sync.Mutex // for the queues
	queues []*queue
}

// Open installs the rate limits and the programs. No other daemon may be running
// in this network namespace.
func Open(plan datapath.Plan) (datapath.Path, error) {
	p := &path{log: plan.Log, marks: plan.Marks, gauges: plan.Gauges, loader: loader{dscp: plan.DSCP, kernelTypes: btf.NewCache()}}
	if len(plan.Core) > 0 {
		p.table = newTable(plan.Control)
	}
	if err := p.install(plan); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *path) install(plan datapath.Plan) error {
	wanted, err := p.load(plan)
	if err != nil {
		return err
	}
	for i, link := range plan.Links {
		p.queues[i].shaper, err = link.NewShaper(link.Link)
		if err == nil {
			err = p.queues[i].shaper.Adopt(childOf(link))
		}
		if err != nil {
			return err
		}
	}
	if p.table != nil {
		plan.Inherited.Install(0, p.table)
	}
	stale := attached()
	for _, a := range slices.Backward(wanted) {
		stale, err = a.succeed(stale)
		if err != nil {
			break
		}
		p.attached = append(p.attached, a)
	}
	return errors.Join(err, discard(stale))
}

// load returns the programs in the order that they are to run in.
func (p *path) load(plan datapath.Plan) (wanted []attachment, err error) {
	defer func() { p.loader.kernelTypes = nil }() // megabytes that are seldom needed again
	for _, iface := range plan.Core {
		loaded, err := p.table.load(p.loader, iface)
		if err != nil {
			return nil, err
		}
		p.loaded = append(p.loaded, loaded)
		wanted = append(wanted,
			attachment{iface, ebpf.AttachTCXIngress, loaded.Programs["loadgate_leave"]},
			attachment{iface, ebpf.AttachTCXEgress, loaded.Programs["loadgate_enter"]})
	}
	for _, iface := range plan.Edge {
		loaded, err := p.table.load(p.loader, iface)
		if err != nil {
			return nil, err
		}
		p.loaded, wanted = append(p.loaded, loaded), append(wanted, attachment{iface, ebpf.AttachTCXEgress, loaded.Programs["loadgate_hold"]})
	}
	for _, link := range plan.Links {
		loaded, err := loadMarker(p.loader, link)
		if err != nil {
			return nil, err
		}
		p.loaded, p.queues = append(p.loaded, loaded), append(p.queues, &queue{Collection: loaded})
		wanted = append(wanted, attachment{link.Interface, ebpf.AttachTCXEgress, loaded.Programs["loadgate_mark"]})
	}
	return wanted, nil
}

func (p *path) Close() (err error) {
	for _, a := range p.attached {
		_ = a.detach() // it fails if the interface has gone, and the program with it
	}
	for _, q := range p.queues {
		if q.shaper != nil {
			err = errors.Join(err, q.shaper.Close())
		}
	}
	if p.table != nil {
		err = errors.Join(err, p.table.flows.close())
	}
	for _, loaded := range p.loaded {
		loaded.Close()
	}
	return err
}

// Run has little to do: the kernel handles the packets.
func (p *path) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	if p.marks != nil {
		group.Go(func() error { return readNews(ctx, p.table.Marks, p.marks, markOf) })
	}
	if p.gauges != nil {
		group.Go(func() error { return readNews(ctx, p.table.Gauges, p.gauges, gaugeOf) })
	}
	<-ctx.Done()
	return group.Wait()
}

func (p *path) Relink(i int, link datapath.Link) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	q := p.queues[i]
	loaded, err := loadMarker(p.loader, link)
	if err != nil {
		return err
	}
	at := slices.IndexFunc(p.attached, func(a attachment) bool { return a.program == q.Programs["loadgate_mark"] })
	if err := p.attached[at].replace(loaded.Programs["loadgate_mark"]); err != nil {
		loaded.Close()
		return err
	}
	err = q.retire()
	p.loaded[slices.Index(p.loaded, q.Collection)], q.Collection = loaded, loaded
	return errors.Join(err, q.shaper.Change(link.Link), q.shaper.Adopt(childOf(link)))
}

func (p *path) Repair() (restored []string, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, a := range p.attached {
		if !a.isGone() {
			continue
		}
		if err := p.attachAgain(i); err != nil {
			return restored, err
		}
		restored = append(restored, a.String())
	}
	for _, q := range p.queues {
		done, cause := q.shaper.Restore()
		if done {
			restored = append(restored, "the rate limit of "+q.shaper.Name())
		}
		err = errors.Join(err, cause)
	}
	return restored, err
}

// attachAgain keeps the order of a hook's programs, of which the later in the list run first.
func (p *path) attachAgain(i int) error {
	a := p.attached[i]
	anchor := link.Head()
	for _, before := range slices.Backward(p.attached[i+1:]) {
		if before.iface.Index == a.iface.Index && before.hook == a.hook && !before.isGone() {
			anchor = link.AfterProgram(before.program)
		}
	}
	return link.RawAttachProgram(link.RawAttachProgramOptions{Target: a.iface.Index, Attach: a.hook, Program: a.program, Anchor: anchor})
}

func (p *path) Gateway() lcg.Datapath { return p.table }

func (p *path) Edge() datapath.EdgeCounters { return p.table.edgeCounters() }

func (p *path) Queue(i int, resetPeak bool) fifo.Counters {
	p.mu.Lock()
	defer p.mu.Unlock()
	q := p.queues[i]
	stats, statsErr := q.shaper.Stats()
	counters, err := q.read(stats, resetPeak)
	if err := errors.Join(statsErr, err); err != nil {
		p.log.Warn("the queue's figures are incomplete", "cause", err)
	}
	return counters
}

// Lost is as of the last calls of Queue.
func (p *path) Lost() (lost uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, q := range p.queues {
		lost += uint64(q.stats.Drops)
	}
	return lost
}
