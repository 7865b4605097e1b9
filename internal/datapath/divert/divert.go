// Package divert is the data path of FreeBSD. ipfw hands each packet to a divert socket just before
// it leaves, and the daemon puts it back when its turn on the link has come. It needs no dummynet,
// which would skip the user's later rules, and does not work in a jail. Only Bind needs FreeBSD, so that
// all the rest is tested anywhere.
package divert

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/divert/ipfw"
)

// Origin is what the kernel tells of a packet, and must be told again.
type Origin struct {
	Rule uint16
	// Address is zero for a packet on its way out. Name begins that of the interface that it came in by, if any.
	Address [4]byte
	Name    [8]byte
}

// Kernel is a divert socket, and what else the data path needs of FreeBSD.
type Kernel interface {
	// Read waits for a packet until a time of package clock, and then fails with os.ErrDeadlineExceeded.
	Read(buffer []byte, until time.Duration) (int, Origin, error)
	// Write has a packet go on at the rule after its origin's.
	Write(packet []byte, from Origin) error
	// Accepted returns at least the number of packets that the socket has had room for. It may be called at any time.
	Accepted() uint64
	// Bounce reports whether a packet is too large to be forwarded, and if so tells its source.
	Bounce(packet []byte) bool
	// CountRules returns how many ipfw has, cheaply. It may be called at any time.
	CountRules() int
	// Check fails if a setting of the machine keeps the rules from working. It may be called at any time.
	Check() error
	// Close ends a Read.
	Close() error
}

type path struct {
	*datapath.Forwarder
	kernel   Kernel
	firewall ipfw.Firewall
	ways     []way
	rules    []string
	queues   map[int][]waiter // by interface

	upkeep sync.Mutex // for the rules and these
	closed bool
	// listed is how many rules ipfw had when they were last listed, so many repairs ago.
	listed, unlisted int
	// matched sums the rules' counters, which were last at counted.
	matched, counted uint64

	unread, unwritten atomic.Uint64
}

// waiter is a packet in a link's queue.
type waiter struct {
	packet []byte
	from   Origin
	leaves time.Duration
}

// Open installs the rules. It owns the kernel's socket from then on.
func Open(plan datapath.Plan, kernel Kernel, firewall ipfw.Firewall) (datapath.Path, error) {
	p := &path{
		Forwarder: datapath.NewForwarder(plan, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))),
		kernel:    kernel, firewall: firewall, ways: waysOf(plan), queues: map[int][]waiter{},
	}
	p.rules = rulesOf(plan, p.ways)
	err := kernel.Check()
	if len(p.ways) > maxWays {
		err = errors.New("there are too many interfaces for the ipfw rules; list fewer")
	}
	if err == nil {
		err = firewall.Replace(p.rules)
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *path) Run(ctx context.Context) error {
	// While the rules are there and nobody reads, packets are dropped.
	defer context.AfterFunc(ctx, func() { _ = p.Close() })()
	buffer := make([]byte, 1<<16+40)
	for {
		n, from, err := p.kernel.Read(buffer, p.release(clock.Now()))
		switch {
		case ctx.Err() != nil:
			return nil
		case err == nil:
			p.take(clock.Now(), buffer[:n], from)
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return fmt.Errorf("divert socket: %w", err)
		}
	}
}

func (p *path) take(now time.Duration, packet []byte, from Origin) {
	i := int(from.Rule) - firstWay
	if i < 0 || i >= len(p.ways) {
		return // somebody else's rule uses our port
	}
	in, out := p.ways[i].in, p.ways[i].out
	if in == other && from.Name[0] == 0 {
		in = datapath.Local
	}
	// The kernel takes a packet that is put back for its own, and would not tell the source.
	if in != datapath.Local && out != datapath.Local && p.kernel.Bounce(packet) {
		return
	}
	p.Lock()
	defer p.Unlock()
	verdict, leaves := p.Schedule(now, packet, in, out)
	switch {
	case verdict == datapath.Dropped:
	case leaves == datapath.Undecided:
		p.Hold(now, packet, out, verdict, func(packet []byte, verdict datapath.Verdict) {
			if verdict != datapath.Dropped {
				p.write(packet, from)
			}
		})
	case leaves > now:
		p.queues[out] = append(p.queues[out], waiter{bytes.Clone(packet), from, leaves})
	default:
		p.write(packet, from)
	}
}

// release sends the packets whose turn has come, and returns when the next one's does.
func (p *path) release(now time.Duration) time.Duration {
	p.Lock()
	next := p.Release(now)
	p.Unlock()
	for out, queue := range p.queues {
		for ; len(queue) > 0 && queue[0].leaves <= now; queue = queue[1:] {
			p.write(queue[0].packet, queue[0].from)
		}
		p.queues[out] = queue
		if len(queue) > 0 {
			next = min(next, queue[0].leaves)
		}
	}
	return next
}

// write does not count a packet that a later rule denies, or that has no route.
func (p *path) write(packet []byte, from Origin) {
	from.Rule = ipfw.LastRule
	if err := p.kernel.Write(packet, from); errors.Is(err, syscall.ENOBUFS) || errors.Is(err, syscall.EAGAIN) {
		p.unwritten.Add(1)
	}
}

func (p *path) Relink(i int, link datapath.Link) error { return p.Requeue(i, link) }

// Lost is as of the last time that the rules were listed.
func (p *path) Lost() uint64 { return p.unread.Load() + p.unwritten.Load() }

// listEvery is for a change that keeps the number of rules. To list them takes a new process.
const listEvery = 5

func (p *path) Repair() (restored []string, err error) {
	p.upkeep.Lock()
	defer p.upkeep.Unlock()
	p.unlisted++
	if p.closed || p.kernel.CountRules() == p.listed && p.unlisted < listEvery {
		return nil, p.kernel.Check()
	}
	p.listed, p.unlisted = p.kernel.CountRules(), 0
	all, err := p.firewall.Rules()
	if err != nil {
		return nil, err
	}
	own := ipfw.Own(all)
	p.countUnread(own)
	if len(own) != len(p.rules) {
		p.counted, err = 0, p.firewall.Replace(p.rules)
		if err == nil {
			restored = []string{"the ipfw rules"}
		}
	}
	return restored, errors.Join(err, p.kernel.Check())
}

// countUnread finds the packets that the rules have handed to a full socket.
func (p *path) countUnread(rules []ipfw.Rule) {
	var counted uint64
	for _, r := range rules {
		if r.Has(strconv.Itoa(port)) {
			counted += r.Packets
		}
	}
	if counted >= p.counted { // or else somebody has cleared the counters
		p.matched += counted - p.counted
	} else {
		p.matched += counted
	}
	p.counted = counted
	p.unread.Store(max(p.unread.Load(), p.matched-min(p.matched, p.kernel.Accepted())))
}

// Close may be called twice.
func (p *path) Close() error {
	p.upkeep.Lock()
	defer p.upkeep.Unlock()
	if !p.closed {
		p.closed = true
		p.firewall.Sweep()
		_ = p.kernel.Close()
	}
	return nil
}
