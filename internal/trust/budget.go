package trust

import (
	"cmp"
	"maps"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// Budget is what one host may use: the [budget] table of a daemon's file.
type Budget struct {
	// Flows is the most that one sender may announce. With 0 it may have four times as many as are free.
	Flows int `toml:"flows"`
	// Signalling and Burst are the token bucket for what a host has a gateway send into
	// the domain as ECT. It grows with the host's reservations, so that they are always refreshed.
	Signalling units.Rate `toml:"signalling"`
	Burst      units.Size `toml:"burst"`
	// Lifetime is the longest that state lasts without a refresh.
	Lifetime time.Duration `toml:"lifetime"`
}

// DefaultBudget lets state outlast the longest refresh period that a daemon can be given.
var DefaultBudget = Budget{Signalling: 64 * units.Kbit, Burst: 24 * units.KB, Lifetime: 6 * time.Hour}

// Validate returns an error that names the first bad key.
func (b Budget) Validate() error {
	return cmp.Or(
		setting.Between("flows", b.Flows, 0, 10_000_000),
		setting.Between("signalling", b.Signalling, units.Kbit, 100*units.Gbit),
		setting.Between("burst", b.Burst, 2*units.KB, units.GB),
		setting.Between("lifetime", b.Lifetime, time.Second, 365*24*time.Hour),
	)
}

const (
	// A sender may hold shareOfFree times the flows that are still free: four fifths
	// of an empty table. Whatever the others take, there is room for a newcomer's first flows.
	shareOfFree = 4
	// flowSize of stored objects counts as one more flow, which takes about as much.
	flowSize = 1500
	// refreshSize is two Paths, for each reservation in each period.
	refreshSize = 300 * units.Size(1)
)

// ledger is what each host has used.
type ledger struct {
	accounts map[netip.Addr]*account
	// heavy has what the flows with many objects count for, beyond 1.
	heavy map[rsvp.Flow]int
	flows int
	// sweepAt is the number of accounts at which the empty ones are next removed.
	sweepAt int
	encoded []byte
}

type account struct {
	flows, reservations int
	signalling          atbr.Bucket
	// spent is when it last used its bucket, which is full again after a while.
	spent   time.Duration
	metered bool
}

func (b *Boundary) accountOf(now time.Duration, host netip.Addr) *account {
	a := b.accounts[host]
	if a != nil {
		return a
	}
	if len(b.accounts) >= b.sweepAt {
		refill := b.Budget.Signalling.TimeFor(b.Budget.Burst)
		maps.DeleteFunc(b.accounts, func(_ netip.Addr, a *account) bool {
			return a.flows == 0 && a.reservations == 0 && (!a.metered || now-a.spent >= refill)
		})
		b.sweepAt = 2*len(b.accounts) + 64
	}
	a = &account{}
	b.accounts[host] = a
	return a
}

// affords reports whether a sender's budget has room for a Path with so much to store.
func (b *Boundary) affords(flow rsvp.Flow, known bool, stored int) bool {
	more := stored/flowSize - b.heavy[flow]
	if !known {
		more++
	}
	if b.Budget == nil || more <= 0 {
		return true
	}
	held := 0
	if a := b.accounts[flow.Src.Addr()]; a != nil {
		held = a.flows
	}
	// With no flow of its own it is for the engine to say that the table is full.
	return held == 0 && more == 1 || b.Budget.Affords(held+more, b.MaxFlows-b.flows-more+1)
}

// Affords reports whether a sender may hold so many flows, when the last of them is one of so many that are free.
// A nil budget allows all.
func (b *Budget) Affords(flows, free int) bool {
	switch {
	case b == nil:
		return true
	case b.Flows > 0:
		return flows <= b.Flows
	}
	return flows <= shareOfFree*free
}

// Follow must be given the engine's events.
func (b *Boundary) Follow(now time.Duration, e engine.Event) {
	if b.Budget == nil || e.Kind != engine.PathChanged && e.Kind != engine.PathRemoved {
		return
	}
	change, extra := -b.heavy[e.Flow], storedSize(e.Carried)/flowSize
	delete(b.heavy, e.Flow)
	switch {
	case e.Kind == engine.PathRemoved:
		change, extra = change-1, 0
	case e.Added:
		change++
	}
	if extra > 0 {
		b.heavy[e.Flow] = extra
	}
	b.accountOf(now, e.Flow.Src.Addr()).flows += change + extra
	b.flows += change + extra
}

// Reserved counts a sender's reservations into the domain as they come and go.
func (b *Boundary) Reserved(now time.Duration, sender netip.Addr, change int) {
	if b.Budget != nil {
		b.accountOf(now, sender).reservations += change
	}
}

// Protects reports whether a message that a gateway sends into the domain may go as ECT, and if so charges for it.
func (b *Boundary) Protects(now time.Duration, p *engine.Packet) bool {
	if b.Budget == nil {
		return true
	}
	payer := payerOf(p)
	if !payer.IsValid() {
		return true
	}
	a := b.accountOf(now, payer)
	spec := atbr.Spec{Rate: b.Budget.Signalling + units.RateOf(units.Size(a.reservations)*refreshSize, b.Refresh), Depth: b.Budget.Burst}
	if !a.metered {
		a.signalling, a.metered = atbr.NewBucket(now, spec), true
	}
	a.signalling.Change(now, spec)
	a.spent = now
	const headers = 48                                   // of IPv6, with Router Alert
	b.encoded, _ = p.Message.AppendBinary(b.encoded[:0]) // one that fails is not sent either
	return a.signalling.Conforms(now, units.Size(headers+len(b.encoded)), 1)
}

// payerOf returns the host on this side that a message is sent for. Acks answer a
// peer's messages, so they are on its account. Reports and summaries are free.
func payerOf(p *engine.Packet) netip.Addr {
	switch m := read(p.Message); m.kind {
	case rsvp.Path, rsvp.PathTear:
		return m.sender.Addr()
	case rsvp.Resv, rsvp.ResvTear, rsvp.PathErr:
		return m.session.Dst.Addr()
	case rsvp.ResvErr, rsvp.ResvConf:
		if filter, ok := rsvp.Find[rsvp.FilterSpec](p.Message); ok {
			return filter.Src.Addr()
		}
		return p.Dst
	case rsvp.Ack:
		return p.Dst
	}
	return netip.Addr{}
}

// limitLifetime shortens a refresh period that would keep state for too long.
func (b *Boundary) limitLifetime(m *rsvp.Message) {
	for i, o := range m.Objects {
		if t, ok := o.(rsvp.TimeValues); ok && b.Budget != nil && engine.Lifetime(t.Refresh) > b.Budget.Lifetime {
			m.Objects[i] = rsvp.TimeValues{Refresh: time.Duration(float64(t.Refresh) * float64(b.Budget.Lifetime) / float64(engine.Lifetime(t.Refresh)))}
		}
	}
}
