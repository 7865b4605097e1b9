package engine

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

func (p *path) requestFrom(nextHop netip.Addr) *request {
	for _, r := range p.requests {
		if r.nextHop.Addr == nextHop {
			return r
		}
	}
	return nil
}

func (p *path) addRequest() *request {
	r := &request{path: p}
	r.expiry.Value = (*requestExpiry)(r)
	p.requests = append(p.requests, r)
	return r
}

func (e *Engine) removeRequest(r *request) {
	e.dropWish(r)
	e.timers.Stop(&r.expiry)
	r.path.requests = slices.DeleteFunc(r.path.requests, func(other *request) bool { return other == r })
}

func (e *Engine) dropWish(r *request) {
	if r.wish != nil && r.wish.waiting != nil {
		e.waiting.Remove(r.wish.waiting)
	}
	r.wish = nil
}

// ask records what a next hop wants. A request that is waiting keeps its place.
func (e *Engine) ask(now time.Duration, r *request, bucket rsvp.TokenBucket, confirm netip.Addr) {
	if r.wish == nil {
		r.wish = &wish{since: now}
	}
	r.wish.bucket = bucket
	if confirm.IsValid() {
		r.wish.confirm = confirm
	}
	e.decide(now, r)
}

// decide tries to grant r's wish, and tells the neighbours the outcome.
func (e *Engine) decide(now time.Duration, r *request) {
	p, w, before := r.path, r.wish, r.granted
	r.granted = w.bucket
	err := e.install(now, p, w.since)
	if err != nil {
		r.granted = before
	}
	if errors.Is(err, ErrWait) {
		if w.waiting == nil {
			w.waiting = e.waiting.PushBack(r)
		}
		return
	}
	e.dropWish(r)
	if err == nil {
		// The node where a request stops travelling is the one that confirms it (§2.6).
		if travelled := e.forward(now, p, w.confirm); !travelled && w.confirm.IsValid() {
			e.sendResvConf(now, p, w.bucket, w.confirm)
		}
		return
	}
	spec := rsvp.ErrorSpec{Fault: faultOf(err)}
	if r.admitted() {
		spec.Flags = rsvp.InPlace // §3.1.8
	} else {
		e.removeRequest(r)
	}
	e.passResvErr(now, r, spec, w.bucket)
}

// merged returns the least upper bound of the admitted requests, and the newest
// of them, which after a route change is the one that the data goes to.
func (p *path) merged() (bucket rsvp.TokenBucket, newest *request) {
	for _, r := range p.requests {
		switch {
		case !r.admitted():
		case newest == nil:
			bucket, newest = r.granted, r
		default:
			bucket, newest = bucket.Merge(r.granted), r
		}
	}
	return bucket, newest
}

// install brings the reservation on the way out into line with the requests.
func (e *Engine) install(now time.Duration, p *path, since time.Duration) error {
	bucket, newest := p.merged()
	if newest == nil || newest.atReceiver() {
		e.uninstall(now, p)
		return nil
	}
	// Reserve no more than the sender will send (§2.2), if it has said how much.
	if p.tspec.R >= 1 && p.tspec.B >= 1 {
		bucket.R, bucket.B = min(bucket.R, p.tspec.R), min(bucket.B, p.tspec.B)
	}
	if have := p.installed; have != nil && have.Bucket == bucket && have.NextHop == newest.nextHop.Addr {
		return nil
	}
	want := Reservation{Flows: []rsvp.Flow{p.flow}, Bucket: bucket, Interface: p.out.Interface, NextHop: newest.nextHop.Addr}
	if err := e.config.Admission.Admit(now, Request{Want: want, Have: p.installed, Since: since}); err != nil {
		return err
	}
	p.installed = &want
	return nil
}

func (e *Engine) uninstall(now time.Duration, p *path) {
	if p.installed != nil {
		e.config.Admission.Release(now, *p.installed)
		p.installed = nil
	}
}

// reinstall follows a change that no Resv brought: another Tspec, or a request
// that has gone. It counts as a request by the newest next hop.
func (e *Engine) reinstall(now time.Duration, p *path) {
	_, newest := p.merged()
	switch {
	case newest == nil:
		e.uninstall(now, p)
	case newest.wish == nil:
		e.ask(now, newest, newest.granted, noConfirm)
	}
}

// withdraw ends a request that was torn down or has timed out.
func (e *Engine) withdraw(now time.Duration, r *request) {
	e.removeRequest(r)
	e.reinstall(now, r.path)
	e.forward(now, r.path, noConfirm)
}

// forward tells the sender's side if the merged request has changed, and
// reports whether a message went upstream.
func (e *Engine) forward(now time.Duration, p *path, confirm netip.Addr) bool {
	bucket, newest := p.merged()
	if bucket == p.forwarded {
		return false
	}
	p.forwarded = bucket
	switch {
	case p.atSender() && newest == nil:
		e.config.Notify(now, p.event(Released))
	case p.atSender():
		e.config.Notify(now, Event{Kind: Reserved, Flow: p.flow, Bucket: bucket})
	case newest == nil:
		e.sendResvTear(now, p)
	default:
		e.sendResv(now, p, confirm)
	}
	return !p.atSender()
}
