package client

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/transport"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// Announcement is a sender's Path, new or changed.
type Announcement struct {
	Flow  rsvp.Flow
	Tspec rsvp.TokenBucket
	// Adspec describes the path, if the sender has asked for that.
	Adspec rsvp.Adspec
}

// Listener hears of the senders to a session.
type Listener struct {
	lifetime
	client  *Client
	session rsvp.Session
	// news holds the latest announcement of each sender that Next has not returned.
	news  []Announcement
	ready chan struct{}
}

// Listen takes the Paths to a session. Its address may be the unspecified one,
// for all of this host's.
func (c *Client) Listen(session rsvp.Session) (*Listener, error) {
	l := &Listener{lifetime: newLifetime(), client: c, session: session, ready: make(chan struct{}, 1)}
	err := c.do(func(now time.Duration) error {
		if c.listeners[session] != nil {
			return errors.New("there is a listener already")
		}
		if known := c.conn.Hello(now, session); c.overUDP && !known {
			return errors.New("over UDP it takes an RSVP router, and no route names one")
		}
		c.newcomers, c.nextHello = append(c.newcomers, session), now+time.Second // in case that one is lost
		c.listeners[session] = l
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("listen to %v: %w", session.Dst, err)
	}
	return l, nil
}

func (c *Client) sayHello(now time.Duration) {
	for _, session := range c.newcomers {
		c.conn.Hello(now, session)
	}
	c.newcomers, c.nextHello = nil, engine.Never
	if c.overUDP {
		c.conn.Hello(now, rsvp.Session{})
		c.nextHello = now + transport.HelloEvery
	}
}

func (c *Client) listenerFor(s rsvp.Session) *Listener {
	for _, addr := range []netip.Addr{s.Dst.Addr(), netip.IPv6Unspecified(), netip.IPv4Unspecified()} {
		if l := c.listeners[rsvp.Session{Dst: netip.AddrPortFrom(addr, s.Dst.Port()), Protocol: s.Protocol}]; l != nil {
			return l
		}
	}
	return nil
}

// Next waits for a sender to appear or to change.
func (l *Listener) Next(ctx context.Context) (next Announcement, err error) {
	for {
		l.client.driver.Do(func(time.Duration) {
			if len(l.news) > 0 {
				next, l.news = l.news[0], l.news[1:]
			}
			if len(l.news) > 0 {
				l.wake()
			}
		})
		if next.Flow.Src.IsValid() {
			return next, nil
		}
		select {
		case <-l.ready:
		case <-l.done:
			return next, l.err
		case <-ctx.Done():
			return next, context.Cause(ctx)
		}
	}
}

func (l *Listener) wake() {
	select {
	case l.ready <- struct{}{}:
	default:
	}
}

// Close also releases the session's reservations.
func (l *Listener) Close() {
	_ = l.client.do(func(now time.Duration) error { l.end(now, ErrClosed); return nil })
}

func (l *Listener) end(now time.Duration, why error) {
	if !l.finish(why) {
		return
	}
	for flow, r := range l.client.reservations {
		if l.client.listenerFor(flow.Session()) == l {
			r.end(now, why)
		}
	}
	delete(l.client.listeners, l.session)
}

func (l *Listener) onEvent(now time.Duration, e engine.Event) {
	c := l.client
	if e.Kind == engine.PathChanged || e.Kind == engine.PathRemoved {
		l.news = slices.DeleteFunc(l.news, func(a Announcement) bool { return a.Flow == e.Flow })
	}
	if e.Kind == engine.PathChanged {
		l.news = append(l.news, Announcement{e.Flow, e.Bucket, e.Adspec})
		l.wake()
	}
	if r := c.reservations[e.Flow]; r != nil {
		r.onEvent(now, e)
	} else if shared := c.reservations[e.Flow.Session().From(netip.AddrPort{})]; shared != nil && len(c.engine.Senders(e.Flow.Session())) == 0 {
		shared.end(now, ErrSenderGone)
	}
}
