package nfqueue

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/nftables/expr"
	"golang.org/x/sync/errgroup"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/held"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
)

const (
	correctEvery = 100 * time.Millisecond
	// longestPause is how long packets wait for the kernel's figures. Any change of an interface can delay those for a second.
	longestPause = 2 * time.Millisecond
	// flushAbove keeps a write, with one more packet, inside the smallest usual send buffer.
	flushAbove = 128 << 10
)

type path struct {
	*datapath.Forwarder
	plan     datapath.Plan
	workers  []*worker
	shaping  sync.Mutex // for the shapers
	shapers  []*shaper
	ports    []int
	queue    expr.Any // of the rules, once they are there
	resender resender // nil if the kernel takes changed packets back

	// class is the DSCP that the rules of installRemarking can move packets into, if they can.
	class *uint8

	// A worker holds judging for reading until its batch is in the real queues.
	judging sync.RWMutex
	lost    atomic.Uint64
}

type shaper struct {
	*netdev.Shaper
	drops  uint32
	broken bool
}

// Open installs the rate limits and the rules.
func Open(plan datapath.Plan) (datapath.Path, error) {
	p := &path{Forwarder: datapath.NewForwarder(plan, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))), plan: plan, ports: portsOf(plan)}
	// The queues come first: each has one owner, so a second daemon stops here,
	// before it can disturb the first.
	err := p.bindWorkers()
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	p.learnAddresses()
	p.plan.Inherited = nil // which has been installed, and can be large
	for _, link := range plan.Links {
		s, err := link.NewShaper(limitOf(link))
		if err != nil {
			return nil, errors.Join(err, p.Close())
		}
		p.shapers = append(p.shapers, &shaper{Shaper: s})
		if err := s.Adopt(netdev.Child{Stock: link.Stock}); err != nil {
			return nil, errors.Join(err, p.Close())
		}
	}
	if !mayRewrite() {
		if len(p.ports) > 0 {
			return nil, errors.Join(errors.New("in a user namespace the kernel lets no bridged packet be marked; run as root, or name the bridge instead of its port"), p.Close())
		}
		if plan.Control.Classify {
			p.class = plan.DSCP
		}
		if err := installRemarking(p.class); err != nil {
			return nil, errors.Join(err, p.Close())
		}
		for _, w := range p.workers {
			w.verdicts.byMark, w.verdicts.class = true, p.class
		}
		p.resender, err = openResender(plan.Links)
		if err != nil {
			return nil, errors.Join(err, p.Close())
		}
	}
	p.queue, err = installRules(plan, uint16(len(p.workers)))
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// limitOf returns the kernel's rate limit. Behind a scheme that paces the link itself it must be faster, or a second queue would stand there.
func limitOf(link datapath.Link) aqm.Link {
	if held.Is(link.Marker) {
		link.Rate += link.Rate / 4
	}
	return link.Link
}

func (p *path) Close() (err error) {
	if p.queue != nil {
		err = removeRules()
	}
	if p.resender != nil {
		err = errors.Join(err, removeRemarking())
		p.resender.close()
	}
	for _, s := range p.shapers {
		err = errors.Join(err, s.Close())
	}
	for _, w := range p.workers {
		err = errors.Join(err, w.socket.file.Close())
	}
	return err
}

func (p *path) Relink(i int, link datapath.Link) error {
	p.shaping.Lock()
	defer p.shaping.Unlock()
	if err := p.Requeue(i, link); err != nil {
		return err
	}
	return errors.Join(p.shapers[i].Change(limitOf(link)), p.shapers[i].Adopt(netdev.Child{Stock: link.Stock}))
}

func (p *path) learnAddresses() {
	if addrs, err := net.InterfaceAddrs(); err == nil {
		p.SetOwn(addrs)
	}
}

func (p *path) Repair() (restored []string, err error) {
	p.learnAddresses()
	note := func(what string, done bool, cause error) {
		if done && cause == nil {
			restored = append(restored, what)
		}
		err = errors.Join(err, cause)
	}
	if p.resender != nil && !hasRemarking() {
		note("the rules that set ECN", true, installRemarking(p.class))
	}
	if !hasRules(p.plan, p.queue) {
		note("the netfilter rules", true, install(p.plan, p.queue))
	}
	if !isNative(p.queue) {
		err = errors.Join(err, checkBridgeCalls(p.plan))
	}
	p.shaping.Lock()
	defer p.shaping.Unlock()
	for i, s := range p.shapers {
		done, cause := s.Restore()
		note("the rate limit of "+p.plan.Links[i].Interface.Name, done, cause)
	}
	return restored, err
}

func (p *path) Lost() uint64 { return p.lost.Load() }

func (p *path) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, w := range p.workers {
		group.Go(func() error { return w.run(ctx) })
	}
	group.Go(func() error {
		for tick := time.Tick(correctEvery); ; {
			select {
			case <-ctx.Done():
				return nil
			case <-tick:
				p.correct()
			}
		}
	})
	return group.Wait()
}

// correct brings each shadow queue into line with the real one.
func (p *path) correct() {
	p.shaping.Lock()
	defer p.shaping.Unlock()
	for i, s := range p.shapers {
		stats, err := p.betweenBatches(s.Stats, func(stats netdev.ShaperStats) {
			p.Lock()
			defer p.Unlock()
			p.Correct(clock.Now(), i, stats.Backlog, s.Burst)
		})
		if err == nil {
			p.lost.Add(uint64(stats.Drops - s.drops))
			s.drops = stats.Drops
		} else if !s.broken {
			p.plan.Log.Warn("the queue's figures are now estimates", "cause", err)
		}
		s.broken = err != nil
	}
}

// betweenBatches reads a queue while every packet judged is in it. If that takes long, the packets go on, and use is not called.
func (p *path) betweenBatches(read func() (netdev.ShaperStats, error), use func(netdev.ShaperStats)) (netdev.ShaperStats, error) {
	p.judging.Lock()
	giveUp := time.AfterFunc(longestPause, p.judging.Unlock)
	stats, err := read()
	if giveUp.Stop() {
		defer p.judging.Unlock()
		if err == nil {
			use(stats)
		}
	}
	return stats, err
}
