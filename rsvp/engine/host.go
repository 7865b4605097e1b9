package engine

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// Announce makes this node the sender of a flow, or changes what it has said.
// The Path carries the extra objects: an Adspec, or Opaque policy data.
func (e *Engine) Announce(now time.Duration, flow rsvp.Flow, tspec rsvp.TokenBucket, extra ...rsvp.Object) error {
	p, err := e.pathOf(flow), error(nil)
	switch route, routed := routeFlow(e.config.Network, flow, 0); {
	case flow.Dst.Addr().IsMulticast():
		err = rsvp.ErrMulticast
	case !unicast(flow.Dst.Addr()) || flow.Protocol == 0 || !wellFormed(flow):
		err = errors.New("not a unicast flow")
	case !tspec.Sane():
		err = rsvp.ErrBadTspec
	case !routed:
		err = fmt.Errorf("no route to %v", flow.Dst.Addr())
	case p == nil:
		p, err = e.addPath(now, flow, route)
	case !p.atSender():
		err = errors.New("another node is its sender")
	}
	if err != nil {
		return fmt.Errorf("announce %v: %w", flow, err)
	}
	p.tspec, p.ttl, p.carried = tspec, InitialTTL, slices.Clone(extra)
	e.change(&p.outgoing)
	e.sendPath(now, p)
	e.reinstall(now, p.bookingFor())
	return nil
}

// Withdraw ends a flow that Announce began, and the reservations for it.
func (e *Engine) Withdraw(now time.Duration, flow rsvp.Flow) {
	if p := e.pathOf(flow); p != nil && p.atSender() {
		e.removePath(now, p, nil)
	}
}

// ErrNoSender means that no Path for the flow has ended at this node.
var ErrNoSender = errors.New("no sender has announced the flow to this node")

// Reserve asks for controlled-load service for a flow that ends at this node, or changes
// the request. It asks for no packets beyond the MTU in the ADSPEC.
// With confirm, a Confirmed event follows success.
func (e *Engine) Reserve(now time.Duration, flow rsvp.Flow, bucket rsvp.TokenBucket, confirm bool) error {
	p, err := e.pathOf(flow), ErrNoSender
	if p != nil && !p.goesOn() {
		err = e.reserve(now, p.session, rsvp.FixedFilter, p, terms{bucket: bucket}, confirm)
	}
	if err != nil {
		return fmt.Errorf("reserve %v: %w", flow, err)
	}
	return nil
}

// ReserveShared is Reserve for one bucket that senders share: those listed
// (shared-explicit), or with no list all that there are and will be (wildcard).
// The request lasts while the session has any sender.
func (e *Engine) ReserveShared(now time.Duration, session rsvp.Session, senders []netip.AddrPort, bucket rsvp.TokenBucket, confirm bool) error {
	s, style, err := e.sessions.Find(session), rsvp.SharedExplicit, ErrNoSender
	if len(senders) == 0 {
		style = rsvp.WildcardFilter
	}
	if len(senders) > MaxExplicit {
		err = rsvp.ErrTableFull
	} else if s != nil && s.first.way.route.Local {
		err = e.reserve(now, s, style, nil, newTerms(bucket, details{senders: slices.Clone(senders)}), confirm)
	}
	if err != nil {
		return fmt.Errorf("reserve for %v: %w", session.Dst, err)
	}
	return nil
}

func (e *Engine) reserve(now time.Duration, s *session, style rsvp.Style, p *path, t terms, confirm bool) error {
	if !usable(t.bucket) {
		return rsvp.ErrBadFlowspec
	}
	r, err := s.request(style, p, nil)
	if err != nil {
		return err
	}
	if p != nil {
		t.bucket = p.adspec().Fit(t.bucket)
	}
	for other := s.first; p == nil && other != nil; other = other.after {
		if listed := t.detail().senders; listed == nil || slices.Contains(listed, other.src) {
			t.bucket = other.adspec().Fit(t.bucket)
		}
	}
	to := noConfirm
	if confirm {
		to = s.to.addr
	}
	e.ask(now, r, t, to)
	return nil
}

// Release ends the request that Reserve made.
func (e *Engine) Release(now time.Duration, flow rsvp.Flow) {
	if p := e.pathOf(flow); p != nil {
		e.release(now, p.booking)
	}
}

// ReleaseShared ends the request that ReserveShared made.
func (e *Engine) ReleaseShared(now time.Duration, session rsvp.Session) {
	if s := e.sessions.Find(session); s != nil {
		e.release(now, s.shared)
	}
}

func (e *Engine) release(now time.Duration, b *booking) {
	if r := b.requestFrom(nil); r != nil {
		e.withdraw(now, r)
	}
}

// Senders lists those of a session, oldest first.
func (e *Engine) Senders(session rsvp.Session) (all []netip.AddrPort) {
	if s := e.sessions.Find(session); s != nil {
		for p := range s.all {
			all = append(all, p.src)
		}
	}
	return all
}

// TellSender reports an error to the sender of a flow in a PathErr. RSVP sends
// a refusal to the receiver alone; this lets the receiver pass it on.
func (e *Engine) TellSender(now time.Duration, flow rsvp.Flow, spec rsvp.ErrorSpec) {
	if p := e.pathOf(flow); p != nil {
		spec.Node = cmp.Or(spec.Node, flow.Dst.Addr())
		e.passPathErr(now, p, spec, nil)
	}
}

// forAnotherProgram reports whether a message is for another program on this host.
func (e *Engine) forAnotherProgram(m *message) bool {
	if e.config.Listens == nil {
		return false
	}
	s := e.sessions.Find(m.session)
	sends := func(src netip.AddrPort) bool { p := s.sender(src); return p != nil && p.atSender() }
	switch m.Message.Type {
	case rsvp.Path, rsvp.PathTear, rsvp.ResvErr, rsvp.ResvConf:
		return !e.config.Listens(m.session)
	case rsvp.PathErr:
		return !sends(m.sender)
	case rsvp.Resv, rsvp.ResvTear:
		if m.style == rsvp.FixedFilter {
			m.descriptors = slices.DeleteFunc(m.descriptors, func(d descriptor) bool { return !sends(d.sender) })
		}
		if m.style == rsvp.WildcardFilter {
			return s == nil || !s.first.atSender()
		}
		return !slices.ContainsFunc(m.descriptors, func(d descriptor) bool { return sends(d.sender) })
	}
	return false
}
