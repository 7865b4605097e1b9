package datapath

import (
	"net/netip"
	"sync"
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// lockedTable lets the control plane share a table with the packet loop.
type lockedTable struct {
	mu    *sync.Mutex
	table *lcg.Table
}

func (t lockedTable) lock() *sync.Mutex {
	t.mu.Lock()
	return t.mu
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
	defer t.lock().Unlock()
	return t.table.Block(flow, blocked)
}

func (t lockedTable) Police(now time.Duration, flows []rsvp.Flow, peer netip.Addr, spec atbr.Spec) error {
	defer t.lock().Unlock()
	return t.table.Police(now, flows, peer, spec)
}

func (t lockedTable) Unpolice(flows []rsvp.Flow) {
	defer t.lock().Unlock()
	t.table.Unpolice(flows)
}

func (t lockedTable) Usage(flow rsvp.Flow) lcg.Usage {
	defer t.lock().Unlock()
	return t.table.Usage(flow)
}

func (t lockedTable) Watch(flow rsvp.Flow, peer netip.Addr) error {
	defer t.lock().Unlock()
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
	defer t.lock().Unlock()
	return t.table.Len()
}
