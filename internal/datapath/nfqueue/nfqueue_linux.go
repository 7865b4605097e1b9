package nfqueue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/nftables/expr"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/held"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
)

const (
	correctEvery = 100 * time.Millisecond
	// flushAbove keeps a write, with one more packet, inside the smallest usual send buffer.
	flushAbove = 128 << 10
)

type path struct {
	*datapath.Forwarder
	plan     datapath.Plan
	socket   *socket
	shaping  sync.Mutex // for the shapers
	shapers  []*shaper
	ports    []int
	queue    expr.Any // of the rules, once they are there
	resender resender // nil if the kernel takes changed packets back

	verdicts  verdicts
	failure   error // of a write of verdicts on held packets
	nextID    uint32
	corrected time.Duration
	lost      atomic.Uint64
}

type shaper struct {
	*netdev.Shaper
	drops  uint32
	broken bool
}

// Open installs the rate limits and the rules.
func Open(plan datapath.Plan) (datapath.Path, error) {
	// The queue comes first: it has one owner, so a second daemon stops here,
	// before it can disturb the first.
	socket, err := bind()
	if err != nil {
		return nil, err
	}
	p := &path{Forwarder: datapath.NewForwarder(plan, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))), plan: plan, socket: socket, ports: portsOf(plan)}
	p.learnAddresses()
	p.verdicts.singly = p.Holds()
	p.plan.Inherited = nil // which has been installed, and can be large
	for _, link := range plan.Links {
		s, err := netdev.NewShaper(link.Interface, limitOf(link), link.Replace)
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
			p.verdicts.class = plan.DSCP
		}
		if err := installRemarking(p.verdicts.class); err != nil {
			return nil, errors.Join(err, p.Close())
		}
		p.verdicts.byMark = true
		p.resender, err = openResender(plan.Links)
		if err != nil {
			return nil, errors.Join(err, p.Close())
		}
	}
	p.queue, err = installRules(plan)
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
	if p.verdicts.byMark {
		err = errors.Join(err, removeRemarking())
		p.resender.close()
	}
	for _, s := range p.shapers {
		err = errors.Join(err, s.Close())
	}
	return errors.Join(err, p.socket.file.Close())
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
	if p.verdicts.byMark && !hasRemarking() {
		note("the rules that set ECN", true, installRemarking(p.verdicts.class))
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
	defer context.AfterFunc(ctx, func() { _ = p.socket.file.SetReadDeadline(time.Now()) })()
	for {
		err := p.step()
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return fmt.Errorf("netfilter queue: %w", err)
		}
	}
}

// step handles one batch.
func (p *path) step() error {
	n, err := p.socket.read()
	if p.Holds() && errors.Is(err, os.ErrDeadlineExceeded) {
		err = nil
	}
	for i := 0; i < n && err == nil; {
		i = p.judge(i, n)
		err = p.flush()
	}
	if p.Holds() && err == nil {
		err = p.release()
	}
	if now := clock.Now(); now-p.corrected >= correctEvery {
		p.corrected = now
		p.correct()
	}
	return err
}

// release sends the held packets that are due, and has the next read end in time for the rest.
func (p *path) release() error {
	p.Lock()
	now := clock.Now()
	next := p.Release(now)
	p.Unlock()
	return errors.Join(p.failure, p.flush(), p.socket.file.SetReadDeadline(time.Now().Add(min(next-now, correctEvery))))
}

// judge treats the batch from message i on, and returns where it stopped.
func (p *path) judge(i, n int) int {
	p.Lock()
	defer p.Unlock()
	now := clock.Now()
	for ; i < n && len(p.verdicts.buffer) < flushAbove; i++ {
		// Anything else is an error about a packet that has gone meanwhile, as
		// when its interface goes down.
		packet, ok := parsePacket(p.socket.batch.Data(i))
		if !ok {
			continue
		}
		if p.nextID != 0 {
			p.lost.Add(uint64(packet.id - p.nextID))
		}
		p.nextID = packet.id + 1
		p.treat(now, packet)
	}
	return i
}

func (p *path) treat(now time.Duration, packet packet) {
	if p.resender != nil && packet.in == datapath.Local && packet.mark == resent {
		p.verdicts.add(packet, datapath.Unchanged)
		return
	}
	if slices.Contains(p.ports, packet.port) {
		packet.out = packet.port
	}
	verdict, leaves := p.Schedule(now, packet.data, packet.in, packet.out)
	if leaves == datapath.Undecided {
		p.hold(now, packet, verdict)
	} else {
		p.answer(packet, verdict)
	}
}

// hold leaves a packet in the kernel's queue until its link's scheme is done with it.
func (p *path) hold(now time.Duration, packet packet, verdict datapath.Verdict) {
	p.Hold(now, packet.data, packet.out, verdict, func(data []byte, verdict datapath.Verdict) {
		packet.data = data
		p.answer(packet, verdict)
		if len(p.verdicts.buffer) >= flushAbove {
			p.failure = cmp.Or(p.failure, p.flush())
		}
	})
}

func (p *path) answer(packet packet, verdict datapath.Verdict) {
	switch {
	case packet.cutOff && verdict == datapath.Rewritten:
		verdict = datapath.Dropped // it would leave without its end
	case p.resender != nil && verdict == datapath.Filled:
		if !p.resender.send(packet) {
			p.lost.Add(1)
		}
		verdict = datapath.Dropped
	}
	p.verdicts.add(packet, verdict)
}

func (p *path) flush() error {
	p.verdicts.endRun()
	messages := p.verdicts.buffer
	p.verdicts.buffer = messages[:0]
	if len(messages) == 0 {
		return nil
	}
	return p.socket.write(messages)
}

// correct runs between batches, when every packet judged is in the real queue.
func (p *path) correct() {
	p.shaping.Lock()
	defer p.shaping.Unlock()
	for i, s := range p.shapers {
		stats, err := s.Stats()
		if err != nil {
			if !s.broken {
				p.plan.Log.Warn("the queue's figures are now estimates", "cause", err)
			}
			s.broken = true
			continue
		}
		p.lost.Add(uint64(stats.Drops - s.drops))
		s.drops, s.broken = stats.Drops, false
		p.Lock()
		p.Correct(clock.Now(), i, stats.Backlog, s.Burst)
		p.Unlock()
	}
}
