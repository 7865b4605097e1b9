package datapath

import (
	"math"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// lockedTable lets the control plane share a table with the packet loop.
type lockedTable struct{ *Forwarder }

func (t lockedTable) lock() *sync.Mutex {
	t.Lock()
	return &t.Mutex
}

// lockSettled is for the calls whose outcome depends on which flows the table has.
func (t lockedTable) lockSettled() *sync.Mutex {
	t.Lock()
	t.settle(math.MaxInt64)
	return &t.Mutex
}

// lastPackets is how long a reservation is still honoured. RSVP has a socket of its own,
// so a PathTear can overtake those packets of its flow that wait for their verdicts.
const lastPackets = 50 * time.Millisecond

// parting is a reservation that has ended.
type parting struct {
	flows []rsvp.Flow
	until time.Duration
}

func (f *Forwarder) settle(now time.Duration) {
	for len(f.parting) > 0 && f.parting[0].until <= now {
		f.table.Unpolice(f.parting[0].flows)
		f.parting = f.parting[1:]
	}
}

func (t lockedTable) AddPeer(peer netip.Addr) error {
	defer t.lock().Unlock()
	return t.table.AddPeer(peer)
}

func (t lockedTable) RemovePeer(peer netip.Addr) {
	defer t.lock().Unlock()
	t.table.RemovePeer(peer)
}

func (t lockedTable) Tune(peer netip.Addr, tuning lcg.Tuning) {
	defer t.lock().Unlock()
	t.table.Tune(peer, tuning)
}

func (t lockedTable) Block(flow rsvp.Flow, blocked bool) error {
	defer t.lockSettled().Unlock()
	return t.table.Block(flow, blocked)
}

func (t lockedTable) Police(now time.Duration, flows []rsvp.Flow, peer netip.Addr, spec atbr.Spec) error {
	defer t.lockSettled().Unlock()
	return t.table.Police(now, flows, peer, spec)
}

func (t lockedTable) Unpolice(flows []rsvp.Flow) {
	defer t.lock().Unlock()
	t.parting = append(t.parting, parting{slices.Clone(flows), clock.Now() + lastPackets})
}

func (t lockedTable) Usage(flow rsvp.Flow) lcg.Usage {
	defer t.lockSettled().Unlock()
	return t.table.Usage(flow)
}

func (t lockedTable) Watch(flow rsvp.Flow, peer netip.Addr) error {
	defer t.lockSettled().Unlock()
	return t.table.Watch(flow, peer)
}

func (t lockedTable) Unwatch(flow rsvp.Flow) netip.Addr {
	defer t.lock().Unlock()
	return t.table.Unwatch(flow)
}

func (t lockedTable) Observe(now time.Duration, peer netip.Addr, size units.Size, c ecn.Codepoint) {
	defer t.lock().Unlock()
	t.table.Observe(now, peer, size, c)
}

func (t lockedTable) Sample(now time.Duration, peer netip.Addr) lcg.Sample {
	defer t.lock().Unlock()
	return t.table.Sample(now, peer)
}

func (t lockedTable) Len() int {
	defer t.lockSettled().Unlock()
	return t.table.Len()
}
