package stocked

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/internal/datapath/stock"
	"github.com/loadgate/loadgate/units"
)

// sampleEvery is the mean time between looks at a backlog. It varies, so as not to keep step with a source.
const sampleEvery = 8 * time.Millisecond

type path struct {
	datapath.Path
	log    *slog.Logger
	mu     sync.Mutex
	qdiscs map[int]*qdisc // by the number of the link
}

type qdisc struct {
	netdev.Watcher
	link     datapath.Link
	counters fifo.Counters
	// These are from the last reading of each.
	sampled        time.Duration
	stats          netdev.ShaperStats
	marks, carried uint64
	reserved       fifo.Volume // of the arrivals
}

// Open has open carry out the plan. To that data path a link with a stock qdisc is one that only counts its arrivals.
func Open(plan datapath.Plan, open func(datapath.Plan) (datapath.Path, error)) (_ datapath.Path, err error) {
	p := &path{log: plan.Log, qdiscs: map[int]*qdisc{}}
	plan.Links = slices.Clone(plan.Links)
	for i, link := range plan.Links {
		plan.Links[i] = counting(link)
	}
	p.Path, err = open(plan)
	if err != nil {
		return nil, err
	}
	for i, link := range plan.Links {
		if link.Stock == nil {
			continue
		}
		watcher, err := netdev.NewWatcher(link.Interface)
		if err != nil {
			return nil, errors.Join(err, p.Close())
		}
		p.qdiscs[i] = &qdisc{Watcher: watcher, link: link, sampled: clock.Now()}
	}
	return p, nil
}

func counting(link datapath.Link) datapath.Link {
	link.Stock = stock.Words(link.Marker)
	if link.Stock != nil {
		link.Marker, link.Buffer = &aqm.DropTail{}, units.GB
	}
	return link
}

func (p *path) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return p.Path.Run(ctx) })
	for len(p.qdiscs) > 0 && ctx.Err() == nil {
		time.Sleep(sampleEvery/2 + rand.N(sampleEvery))
		p.mu.Lock()
		for _, q := range p.qdiscs {
			_ = q.sample() // Queue tells of a failure
		}
		p.mu.Unlock()
	}
	return group.Wait()
}

// sample adds up the waits by Little's law: their sum is the integral of the packets that wait.
func (q *qdisc) sample() error {
	stats, err := q.Stats()
	if err != nil {
		return err
	}
	now, c := clock.Now(), &q.counters
	c.Waited += (now - q.sampled) * time.Duration(q.stats.Packets+stats.Packets) / 2
	c.LongestWait = max(c.LongestWait, q.link.Rate.TimeFor(stats.Backlog))
	c.Backlog = fifo.Volume{Packets: uint64(stats.Packets), Bytes: uint64(stats.Backlog)}
	c.Carried.Packets += rise(q.stats.Sent.Packets, stats.Sent.Packets)
	c.Carried.Bytes += rise(q.stats.Sent.Bytes, stats.Sent.Bytes)
	c.Drops = map[string]uint64{"qdisc": c.Drops["qdisc"] + rise(uint64(q.stats.Drops), uint64(stats.Drops))}
	q.sampled, q.stats = now, stats
	return nil
}

// rise is how far a count has gone on. One that has fallen belongs to a new qdisc.
func rise(before, now uint64) uint64 {
	if now < before {
		return now
	}
	return now - before
}

func (p *path) Queue(i int, resetPeak bool) fifo.Counters {
	q := p.qdiscs[i]
	if q == nil {
		return p.Path.Queue(i, resetPeak)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	marks, err := netdev.StockPlace(q.link.Interface).Marks()
	arrivals, c := p.Path.Queue(i, resetPeak), &q.counters
	if err := errors.Join(err, q.sample()); err != nil {
		p.log.Warn("the queue's figures are incomplete", "cause", err)
		marks = q.marks
	}
	c.Marks, q.marks = map[string]uint64{"qdisc": c.Marks["qdisc"] + rise(q.marks, marks)}, marks
	c.Arrived, c.QueuedReserved = arrivals.Arrived, arrivals.QueuedReserved
	q.countReserved(arrivals.Reserved)
	if resetPeak {
		defer func() { c.LongestWait = 0 }()
	}
	return *c
}

// countReserved takes the reserved arrivals for carried, as far as anything was. The qdisc does not say whose packets it drops.
func (q *qdisc) countReserved(arrived fifo.Volume) {
	c := &q.counters
	more := fifo.Volume{Packets: arrived.Packets - q.reserved.Packets, Bytes: arrived.Bytes - q.reserved.Bytes}
	if carried := c.Carried.Bytes - q.carried; more.Bytes > carried {
		more = fifo.Volume{Packets: more.Packets * carried / more.Bytes, Bytes: carried}
	}
	c.Reserved = fifo.Volume{Packets: c.Reserved.Packets + more.Packets, Bytes: c.Reserved.Bytes + more.Bytes}
	q.reserved, q.carried = arrived, c.Carried.Bytes
}

func (p *path) Relink(i int, link datapath.Link) error {
	link, q := counting(link), p.qdiscs[i]
	if (q != nil) != (link.Stock != nil) {
		return errors.New("only a restart can change between a stock qdisc and another scheme")
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	err := p.Path.Relink(i, link)
	switch {
	case q == nil:
	case err != nil: // tc has refused the new one, after the old one has gone
		err = errors.Join(err, p.Path.Relink(i, q.link))
	default:
		q.link = link
	}
	return err
}

func (p *path) Close() (err error) {
	for _, q := range p.qdiscs {
		err = errors.Join(err, q.Close())
	}
	return errors.Join(err, p.Path.Close())
}
