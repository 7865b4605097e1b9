package client

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// askAgainAfter makes up for a lost ResvConf, which nobody sends twice.
const askAgainAfter = 2 * time.Second

// Reservation is a receiver's, once it has been confirmed. It ends if the network
// terminates it, or its senders go.
type Reservation struct {
	lifetime
	client          *Client
	flow            rsvp.Flow // with no Src if it is shared
	senders         []netip.AddrPort
	granted, wanted rsvp.TokenBucket
}

// Reserve asks for controlled-load service for a flow that a Listener has told
// of, and returns once that is confirmed. A refusal is an rsvp.ErrorSpec, and is
// passed on to the sender. After any error the request has been released.
func (c *Client) Reserve(ctx context.Context, flow rsvp.Flow, bucket rsvp.TokenBucket) (*Reservation, error) {
	return c.reserve(ctx, &Reservation{flow: flow}, bucket)
}

// ReserveShared is Reserve for one bucket that senders share: those listed, or
// with no list all that there are and will be.
func (c *Client) ReserveShared(ctx context.Context, session rsvp.Session, bucket rsvp.TokenBucket, senders ...netip.AddrPort) (*Reservation, error) {
	return c.reserve(ctx, &Reservation{flow: session.From(netip.AddrPort{}), senders: slices.Clone(senders)}, bucket)
}

func (c *Client) reserve(ctx context.Context, r *Reservation, bucket rsvp.TokenBucket) (*Reservation, error) {
	r.lifetime, r.client = newLifetime(), c
	if err := c.do(func(time.Duration) error {
		if c.reservations[r.flow] != nil {
			return fmt.Errorf("reserve for %v: there is a reservation already; change that", r.flow.Dst)
		}
		c.reservations[r.flow] = r
		return nil
	}); err != nil {
		return nil, err
	}
	if err := r.Change(ctx, bucket); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// Change asks for another bucket. After a refusal the old one stands.
func (r *Reservation) Change(ctx context.Context, bucket rsvp.TokenBucket) error {
	var answer <-chan error
	for {
		if err := r.client.do(func(now time.Duration) error {
			if answer == nil {
				if err := r.Err(); err != nil {
					return err
				}
				answer, r.wanted = r.expect(), bucket
			}
			if len(answer) > 0 {
				return nil
			}
			return r.ask(now, bucket, true)
		}); err != nil {
			return err
		}
		select {
		case err := <-answer:
			return err
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(askAgainAfter):
		}
	}
}

func (r *Reservation) ask(now time.Duration, bucket rsvp.TokenBucket, confirm bool) error {
	if r.flow.Src.IsValid() {
		return r.client.engine.Reserve(now, r.flow, bucket, confirm)
	}
	return r.client.engine.ReserveShared(now, r.flow.Session(), r.senders, bucket, confirm)
}

// Terminate releases the reservation, and tells its senders why.
func (r *Reservation) Terminate(why rsvp.Fault) {
	_ = r.client.do(func(now time.Duration) error {
		if spec := (rsvp.ErrorSpec{Node: r.flow.Dst.Addr(), Fault: why}); r.Err() == nil {
			r.tellSenders(now, spec)
			r.end(now, spec)
		}
		return nil
	})
}

// Close releases the reservation.
func (r *Reservation) Close() {
	_ = r.client.do(func(now time.Duration) error { r.end(now, ErrClosed); return nil })
}

func (r *Reservation) end(now time.Duration, why error) {
	if !r.finish(why) {
		return
	}
	delete(r.client.reservations, r.flow)
	if r.flow.Src.IsValid() {
		r.client.engine.Release(now, r.flow)
	} else {
		r.client.engine.ReleaseShared(now, r.flow.Session())
	}
}

func (r *Reservation) onEvent(now time.Duration, e engine.Event) {
	switch {
	case e.Kind == engine.PathRemoved:
		r.end(now, ErrSenderGone)
	case e.Kind == engine.Confirmed && e.Bucket.R >= r.wanted.R:
		r.granted = r.wanted
		r.reply(nil)
	case e.Kind != engine.ResvFailed || e.Error.Passing() || e.Error.Fault.Informational():
	case e.Error.Flags&rsvp.InPlace != 0 && r.granted != rsvp.TokenBucket{}:
		r.tellSenders(now, e.Error)
		r.reply(e.Error)
		r.wanted = r.granted
		_ = r.ask(now, r.granted, false) // so that no later refresh is granted unnoticed
	default:
		r.tellSenders(now, e.Error)
		r.end(now, e.Error)
	}
}

func (r *Reservation) tellSenders(now time.Duration, spec rsvp.ErrorSpec) {
	senders := r.senders
	if r.flow.Src.IsValid() {
		senders = []netip.AddrPort{r.flow.Src}
	} else if len(senders) == 0 {
		senders = r.client.engine.Senders(r.flow.Session())
	}
	for _, src := range senders {
		r.client.engine.TellSender(now, r.flow.Session().From(src), spec)
	}
}
