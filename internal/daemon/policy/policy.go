// Package policy says which hosts may reserve, and how much.
package policy

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// Rule allows reservations. What it leaves out is not limited.
type Rule struct {
	From []netip.Prefix `toml:"from,omitempty"`
	To   []netip.Prefix `toml:"to,omitempty"`
	// Each limits one reservation, and Total all that this rule has allowed.
	Each  units.Rate `toml:"each,omitzero"`
	Total units.Rate `toml:"total,omitzero"`
}

// Rules are tried in the order of their names, and the first that matches
// decides. With no rules, everything is allowed.
type Rules map[string]Rule

func (r Rule) matches(flows []rsvp.Flow) bool {
	within := func(prefixes []netip.Prefix, addr netip.Addr) bool {
		return len(prefixes) == 0 || slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(addr) })
	}
	return !slices.ContainsFunc(flows, func(f rsvp.Flow) bool { return !within(r.From, f.Src.Addr()) || !within(r.To, f.Dst.Addr()) })
}

// Gate is an engine.Admission that applies rules before it asks the Next.
type Gate struct {
	Next  engine.Admission
	rules []rule
	// inherited has the reservations of an earlier daemon that no refresh has claimed yet. They count until then.
	inherited map[rsvp.Flow]*engine.Reservation
	until     time.Duration
}

type rule struct {
	Rule
	booked units.Rate
}

// SetRules puts rules into force for new requests, given the reservations that stand.
func (g *Gate) SetRules(rules Rules, standing ...engine.Reservation) {
	g.rules = nil
	for _, name := range slices.Sorted(maps.Keys(rules)) {
		g.rules = append(g.rules, rule{Rule: rules[name]})
	}
	for _, r := range standing {
		g.book(&r, +1)
	}
	g.bookInherited(+1)
}

// Inherit has the bookings of an earlier gateway count until a time. It comes before SetRules.
func (g *Gate) Inherit(legacy *lcg.Legacy, until time.Duration) {
	g.inherited, g.until = map[rsvp.Flow]*engine.Reservation{}, until
	shared := map[*lcg.Booking]*engine.Reservation{}
	for flow, b := range legacy.Booked {
		if shared[b] == nil {
			shared[b] = &engine.Reservation{Bucket: rsvp.NewTokenBucket(b.Spec.Rate, b.Spec.Depth, b.Spec.MinUnit, b.Spec.MaxPacket), NextHop: b.Peer}
		}
		shared[b].Flows, g.inherited[flow] = append(shared[b].Flows, flow), shared[b]
	}
}

func (g *Gate) bookInherited(sign units.Rate) {
	for flow, r := range g.inherited {
		if r.Flows[0] == flow {
			g.book(r, sign)
		}
	}
}

// heldBy returns what a request replaces, which may be inherited.
func (g *Gate) heldBy(now time.Duration, r engine.Request) *engine.Reservation {
	if now >= g.until && g.inherited != nil {
		g.bookInherited(-1)
		g.inherited = nil
	}
	return cmp.Or(r.Have, g.inherited[r.Want.Flows[0]])
}

// Allows reports whether any rule could let a flow reserve.
func (g *Gate) Allows(flow rsvp.Flow) bool {
	return len(g.rules) == 0 || g.ruleFor(&engine.Reservation{Flows: []rsvp.Flow{flow}}) != nil
}

func (g *Gate) ruleFor(r *engine.Reservation) *rule {
	for i := 0; r != nil && i < len(g.rules); i++ {
		if g.rules[i].matches(r.Flows) {
			return &g.rules[i]
		}
	}
	return nil
}

// freeDepth is what any bucket may hold, however slow it is.
const freeDepth = 16 * units.KB

// charge is a bucket's rate, or what its depth lets through in a second if that is more.
func charge(b rsvp.TokenBucket) units.Rate {
	return max(b.Rate(), units.RateOf(max(b.Depth()-freeDepth, 0), time.Second))
}

func (g *Gate) book(r *engine.Reservation, sign units.Rate) {
	if rule := g.ruleFor(r); rule != nil {
		rule.booked += sign * charge(r.Bucket)
	}
}

// Admit implements engine.Admission.
func (g *Gate) Admit(now time.Duration, r engine.Request) error {
	held := g.heldBy(now, r)
	g.book(held, -1)
	err := g.check(engine.Request{Want: r.Want, Have: held})
	if err == nil {
		err = g.Next.Admit(now, r)
	}
	if err != nil {
		g.book(held, +1)
		return err
	}
	g.book(&r.Want, +1)
	if held != r.Have {
		for _, flow := range held.Flows {
			delete(g.inherited, flow)
		}
	}
	return nil
}

func (g *Gate) check(r engine.Request) error {
	rule, rate := g.ruleFor(&r.Want), charge(r.Want.Bucket)
	switch {
	case len(g.rules) == 0, r.Reduces():
		return nil
	case rule == nil:
		return rsvp.ErrNotAllowed
	case rate > cmp.Or(rule.Each, rate), rule.Total > 0 && rule.booked+rate > rule.Total:
		return rsvp.ErrOverQuota
	}
	return nil
}

// Release implements engine.Admission.
func (g *Gate) Release(now time.Duration, r engine.Reservation) {
	g.book(&r, -1)
	g.Next.Release(now, r)
}
