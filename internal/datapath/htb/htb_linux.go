package htb

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/internal/intserv"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// sampleEvery is how often the queues are looked at. The kernel does not time
// their packets, so the wait comes from these samples by Little's law.
const sampleEvery = 50 * time.Millisecond

type links []*link

type link struct {
	mu     sync.Mutex
	shaper *netdev.Shaper
	plan   datapath.Link

	buckets          map[uint16]rsvp.TokenBucket // of each class
	filters          map[rsvp.Flow]filter
	blocked          map[rsvp.Flow]uint16 // the number of each one's filter
	classes, numbers numbers
	parting          []parting

	waited, longestWait time.Duration
	// restSent is what best effort had sent, starved ago.
	restSent uint64
	starved  time.Duration
}

// parting is a reservation that has ended. Its class stays for a moment, since
// the teardown goes first and can overtake the last packets.
type parting struct {
	flows []rsvp.Flow
	since time.Time
}

const lastPackets = 200 * time.Millisecond

type filter struct{ number, class uint16 }

// numbers hands out those from 1 to netdev.MaxClass.
type numbers struct {
	free []uint16
	used uint16
}

func (n *numbers) left() int { return len(n.free) + netdev.MaxClass - int(n.used) }

func (n *numbers) take() (number uint16) {
	if last := len(n.free) - 1; last >= 0 {
		number, n.free = n.free[last], n.free[:last]
		return number
	}
	n.used++
	return n.used
}

// Open installs the rate limits, and returns a scheduler for each.
func Open(plan []datapath.Link, anySourcePort bool) (datapath.Queues, []intserv.Scheduler, error) {
	var all links
	var schedulers []intserv.Scheduler
	for _, planned := range plan {
		shaper, err := netdev.NewShaper(planned.Interface, planned.Link, planned.Replace)
		if err == nil {
			shaper.AnySourcePort = anySourcePort
			l := &link{shaper: shaper, plan: planned, buckets: map[uint16]rsvp.TokenBucket{}, filters: map[rsvp.Flow]filter{}, blocked: map[rsvp.Flow]uint16{}}
			all, schedulers, err = append(all, l), append(schedulers, l), shaper.InstallHTB(planned.Link)
		}
		if err != nil {
			return nil, nil, errors.Join(err, all.Close())
		}
	}
	return all, schedulers, nil
}

func (l *link) Schedule(want engine.Reservation, have *engine.Reservation) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.settle(func(p parting) bool {
		return len(want.Flows) > l.numbers.left() || slices.ContainsFunc(p.flows, func(flow rsvp.Flow) bool { return slices.Contains(want.Flows, flow) })
	})
	var joining []rsvp.Flow
	for _, flow := range want.Flows {
		if _, present := l.filters[flow]; !present {
			joining = append(joining, flow)
		}
	}
	if len(joining) > l.numbers.left() { // and so there is a class to be had too
		return rsvp.ErrTableFull
	}
	var class uint16
	if have != nil {
		class = l.filters[have.Flows[0]].class
	} else {
		class = l.classes.take()
	}
	err := l.shaper.SetClass(class, want.Bucket.Rate(), want.Bucket.Depth())
	for i := 0; i < len(joining) && err == nil; i++ {
		f := filter{l.numbers.take(), class}
		l.filters[joining[i]], err = f, l.shaper.AddFilter(f.number, joining[i], class)
	}
	switch {
	case err == nil:
		l.buckets[class] = want.Bucket
		l.removeFilters(engine.Request{Want: want, Have: have}.Dropped())
		return nil
	case have == nil:
		l.remove(joining, class)
	default:
		l.removeFilters(joining)
		err = errors.Join(err, l.shaper.SetClass(class, have.Bucket.Rate(), have.Bucket.Depth()))
	}
	return fmt.Errorf("schedule %v: %w", want.Flows[0], err)
}

func (l *link) Unschedule(r engine.Reservation) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.parting = append(l.parting, parting{slices.Clone(r.Flows), time.Now()})
}

// settle removes the classes of the ended reservations that are due.
func (l *link) settle(due func(parting) bool) {
	l.parting = slices.DeleteFunc(l.parting, func(p parting) bool {
		if !due(p) {
			return false
		}
		l.remove(p.flows, l.filters[p.flows[0]].class)
		return true
	})
}

// Block has every packet of a flow dropped, or ends that.
func (l *link) Block(flow rsvp.Flow, blocked bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.settle(func(p parting) bool { return slices.Contains(p.flows, flow) })
	switch number, is := l.blocked[flow]; {
	case is == blocked:
		return nil
	case is:
		delete(l.blocked, flow)
		l.numbers.free = append(l.numbers.free, number)
		return l.shaper.RemoveFilter(number, flow)
	case l.numbers.left() <= netdev.MaxClass/2: // the rest is for reservations
		return rsvp.ErrTableFull
	}
	l.blocked[flow] = l.numbers.take()
	return l.shaper.AddFilter(l.blocked[flow], flow, netdev.DropClass)
}

// The kernel refuses to remove only what is not there.

func (l *link) remove(flows []rsvp.Flow, class uint16) {
	l.removeFilters(flows)
	_ = l.shaper.RemoveClass(class)
	delete(l.buckets, class)
	l.classes.free = append(l.classes.free, class)
}

func (l *link) removeFilters(flows []rsvp.Flow) {
	for _, flow := range flows {
		if f, present := l.filters[flow]; present {
			_ = l.shaper.RemoveFilter(f.number, flow)
			l.numbers.free = append(l.numbers.free, f.number)
			delete(l.filters, flow)
		}
	}
}

func (all links) Run(ctx context.Context) error {
	ticker := time.NewTicker(sampleEvery)
	defer ticker.Stop()
	for last := time.Now(); ; {
		select {
		case <-ctx.Done():
			return nil
		case now := <-ticker.C:
			for _, l := range all {
				l.sample(now.Sub(last))
			}
			last = now
		}
	}
}

func (l *link) sample(elapsed time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.settle(func(p parting) bool { return time.Since(p.since) >= lastPackets })
	stats, _ := l.shaper.Stats() // none if the interface has gone
	l.waited += time.Duration(stats.Packets) * elapsed
	// Best effort waits longest: for its backlog, at the rate that it is left with.
	rest, _ := l.shaper.BestEffortStats()
	l.starved += elapsed
	if rest.Sent.Bytes > l.restSent {
		l.longestWait = max(l.longestWait, time.Duration(float64(l.starved)*float64(rest.Backlog)/float64(rest.Sent.Bytes-l.restSent)))
	}
	if rest.Sent.Bytes > l.restSent || rest.Backlog == 0 {
		l.restSent, l.starved = rest.Sent.Bytes, 0
	}
}

// Queue takes all that is not best effort as reserved.
func (all links) Queue(i int, resetPeak bool) fifo.Counters {
	l := all[i]
	l.mu.Lock()
	defer l.mu.Unlock()
	rest, _ := l.shaper.BestEffortStats()
	total, _ := l.shaper.Stats()
	c := fifo.Counters{
		Arrived: total.Sent.Packets + uint64(total.Packets) + uint64(total.Drops),
		Carried: total.Sent, Backlog: fifo.Volume{Packets: uint64(total.Packets), Bytes: uint64(total.Backlog)},
		Reserved: fifo.Volume{Packets: total.Sent.Packets - min(rest.Sent.Packets, total.Sent.Packets), Bytes: total.Sent.Bytes - min(rest.Sent.Bytes, total.Sent.Bytes)},
		Marks:    map[string]uint64{}, Drops: map[string]uint64{},
		Waited: l.waited, LongestWait: l.longestWait,
	}
	if total.Drops > 0 {
		c.Drops[fifo.Overflow] = uint64(total.Drops)
	}
	if resetPeak {
		l.longestWait = 0
	}
	return c
}

func (all links) Repair() (restored []string, err error) {
	for _, l := range all {
		done, linkErr := l.repair()
		if done && linkErr == nil {
			restored = append(restored, "the scheduler of "+l.plan.Interface.Name)
		}
		err = errors.Join(err, linkErr)
	}
	return restored, err
}

func (l *link) repair() (restored bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	restored, err = l.shaper.Restore()
	if err != nil || l.shaper.HasHTB() {
		return restored, err
	}
	l.restSent, err = 0, l.shaper.InstallHTB(l.plan.Link)
	for class, bucket := range l.buckets {
		err = cmp.Or(err, l.shaper.SetClass(class, bucket.Rate(), bucket.Depth()))
	}
	for flow, f := range l.filters {
		err = cmp.Or(err, l.shaper.AddFilter(f.number, flow, f.class))
	}
	for flow, number := range l.blocked {
		err = cmp.Or(err, l.shaper.AddFilter(number, flow, netdev.DropClass))
	}
	return true, err
}

func (links) Lost() uint64 { return 0 }

func (all links) Close() (err error) {
	for _, l := range all {
		err = errors.Join(err, l.shaper.Close())
	}
	return err
}
