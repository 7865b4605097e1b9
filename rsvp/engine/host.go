package engine

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// Announce makes this node the sender of a flow, or changes its Tspec.
func (e *Engine) Announce(now time.Duration, flow rsvp.Flow, tspec rsvp.TokenBucket) error {
	p := e.paths[flow]
	route, routed := e.config.Network.Route(flow.Dst.Addr())
	switch {
	case !unicast(flow.Dst.Addr()) || flow.Protocol == 0 || !wellFormed(flow):
		return fmt.Errorf("announce %v: not a unicast flow", flow)
	case !tspec.Sane():
		return fmt.Errorf("announce %v: %w", flow, rsvp.ErrBadTspec)
	case !routed:
		return fmt.Errorf("announce %v: no route to %v", flow, flow.Dst.Addr())
	case p == nil:
		p = e.addPath(flow)
	case !p.atSender():
		return fmt.Errorf("announce %v: another node is its sender", flow)
	}
	p.tspec, p.ttl = tspec, InitialTTL
	e.reroute(now, p, route)
	e.sendPath(now, p)
	e.reinstall(now, p)
	return nil
}

// Withdraw ends a flow that Announce began, and the reservations for it.
func (e *Engine) Withdraw(now time.Duration, flow rsvp.Flow) {
	if p := e.paths[flow]; p != nil && p.atSender() {
		e.removePath(now, p)
	}
}

// ErrNoSender means that no Path for the flow has ended at this node.
var ErrNoSender = errors.New("no sender has announced the flow to this node")

func (e *Engine) receivedPath(flow rsvp.Flow) *path {
	if p := e.paths[flow]; p != nil && !p.goesOn() {
		return p
	}
	return nil
}

// Reserve asks for controlled-load service for a flow that ends at this node,
// or changes the request. With confirm, a Confirmed event follows success.
func (e *Engine) Reserve(now time.Duration, flow rsvp.Flow, bucket rsvp.TokenBucket, confirm bool) error {
	p := e.receivedPath(flow)
	if p == nil {
		return fmt.Errorf("reserve %v: %w", flow, ErrNoSender)
	}
	if _, err := controlledLoad(p.descriptor(bucket).flowspec); err != nil {
		return fmt.Errorf("reserve %v: %w", flow, err)
	}
	r := p.requestFrom(netip.Addr{})
	if r == nil {
		r = p.addRequest()
	}
	r.granted, p.forwarded = bucket, bucket
	if confirm {
		e.sendResv(now, p, flow.Dst.Addr())
	} else {
		e.sendResv(now, p, noConfirm)
	}
	return nil
}

// Release ends the request that Reserve made.
func (e *Engine) Release(now time.Duration, flow rsvp.Flow) {
	if p := e.receivedPath(flow); p != nil && len(p.requests) > 0 {
		e.withdraw(now, p.requests[0])
	}
}

// TellSender reports an error to the sender of a flow in a PathErr. RSVP sends
// a refusal to the receiver alone; this lets the receiver pass it on.
func (e *Engine) TellSender(now time.Duration, flow rsvp.Flow, spec rsvp.ErrorSpec) {
	if p := e.paths[flow]; p != nil {
		e.passPathErr(now, p, spec)
	}
}
