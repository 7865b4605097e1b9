package client

import (
	"context"
	"fmt"
	"time"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// Sender is a flow that has been announced and reserved. It ends if the network
// terminates it, or the receiver releases it.
type Sender struct {
	lifetime
	client   *Client
	flow     rsvp.Flow
	reserved rsvp.TokenBucket
	// served is the Tspec that the reservation has answered.
	announced, served rsvp.TokenBucket
	notices           chan rsvp.ErrorSpec
}

// Announce tells the receiver of a flow, and returns once the receiver's
// reservation has come all the way back. A refusal is an rsvp.ErrorSpec. After
// any error the flow has been withdrawn.
func (c *Client) Announce(ctx context.Context, flow rsvp.Flow, tspec rsvp.TokenBucket) (*Sender, error) {
	s := &Sender{lifetime: newLifetime(), client: c, flow: flow, notices: make(chan rsvp.ErrorSpec, 8)}
	if err := c.do(func(time.Duration) error {
		if c.senders[flow] != nil {
			return fmt.Errorf("announce %v: it has been announced already", flow)
		}
		c.senders[flow] = s
		return nil
	}); err != nil {
		return nil, err
	}
	if err := s.Change(ctx, tspec); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Change announces another Tspec, and returns once the receiver has changed its
// reservation. After a refusal the old one stands.
func (s *Sender) Change(ctx context.Context, tspec rsvp.TokenBucket) error {
	var answer <-chan error
	if err := s.client.do(func(now time.Duration) error {
		if err := s.Err(); err != nil {
			return err
		}
		answer, s.announced = s.expect(), tspec
		if tspec == s.served {
			s.reply(nil)
		}
		return s.client.engine.Announce(now, s.flow, tspec, rsvp.NewAdspec())
	}); err != nil {
		return err
	}
	select {
	case err := <-answer:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Reserved returns what the receiver has reserved. Its MaxPacket is no larger than the path's MTU, as far as the hops know it.
func (s *Sender) Reserved() (bucket rsvp.TokenBucket) {
	s.client.driver.Do(func(time.Duration) { bucket = s.reserved })
	return bucket
}

// Notices brings a gateway's word that the flow is not protected, though its reservation stands.
// It is never closed, and those that nobody takes are lost.
func (s *Sender) Notices() <-chan rsvp.ErrorSpec { return s.notices }

// Close withdraws the flow.
func (s *Sender) Close() {
	_ = s.client.do(func(now time.Duration) error { s.end(now, ErrClosed); return nil })
}

func (s *Sender) end(now time.Duration, why error) {
	if s.finish(why) {
		s.client.engine.Withdraw(now, s.flow)
		delete(s.client.senders, s.flow)
	}
}

func (s *Sender) onEvent(now time.Duration, e engine.Event) {
	switch {
	case e.Kind == engine.Reserved && s.client.egress.IsValid():
		s.end(now, rsvp.ErrorSpec{Node: s.client.egress, Fault: rsvp.ErrNoIngress})
	case e.Kind == engine.PathFailed && e.Error.Fault.Informational():
		select {
		case s.notices <- e.Error:
		default:
		}
	case e.Kind == engine.Reserved:
		s.reserved, s.served = e.Bucket, s.announced
		s.reply(nil)
	case e.Kind == engine.Released:
		s.end(now, ErrReleased)
	case e.Kind == engine.PathFailed && e.Error.Flags&rsvp.InPlace != 0:
		s.reply(e.Error)
	case e.Kind == engine.PathFailed:
		s.end(now, e.Error)
	}
}
