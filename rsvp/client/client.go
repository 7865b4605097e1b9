// Package client lets a Go program reserve its flows with RSVP.
//
// A sender calls Announce, and a receiver Listen and then Reserve; in RSVP it is
// the receiver that asks. Several programs on one host can each have a Client.
// All methods are safe for concurrent use.
package client

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"os"
	"time"

	"github.com/loadgate/loadgate/internal/transport"
	"github.com/loadgate/loadgate/internal/transport/integrity"
	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// Options say how to speak RSVP. The zero value is usable.
type Options struct {
	// UDP puts the messages into UDP (RFC 2205 Appendix C), as is done anyway
	// without the privilege for raw IP. The first hop must then speak RSVP.
	UDP bool
	// Router is that first hop, if it is neither a gateway or router on this machine nor the one in the routing table.
	Router netip.Addr
	// KeyFile names a file of keys to sign and check every message with.
	KeyFile string
	// Refresh is the mean time between refreshes, if it is not 30 s.
	Refresh time.Duration
}

// Why a flow or a reservation has ended, if the network has not given an rsvp.ErrorSpec.
var (
	ErrClosed     = errors.New("closed")
	ErrReleased   = errors.New("the reservation was released")
	ErrSenderGone = errors.New("the sender has gone")
)

// Client is one program's RSVP.
type Client struct {
	conn    *transport.Conn
	driver  *transport.Driver
	overUDP bool
	stop    context.CancelFunc
	stopped chan struct{}

	// These belong to whoever is inside do.
	engine       *engine.Engine
	boundary     *trust.Boundary
	events       []engine.Event
	egress       netip.Addr // the source of the message in hand, if that is an egress gateway
	senders      map[rsvp.Flow]*Sender
	listeners    map[rsvp.Session]*Listener
	reservations map[rsvp.Flow]*Reservation // a shared one has no Src
	nextHello    time.Duration
	newcomers    []rsvp.Session // whose Paths are to be asked for once more
	err          error
}

// Open starts a Client, which runs until Close.
func Open(options Options) (c *Client, err error) {
	link := transport.Options{OverUDP: options.UDP, Router: options.Router}
	if !link.Router.IsValid() {
		if router, found := transport.LocalRouter(); found {
			link.OverUDP, link.Router = true, router
		}
	}
	if options.KeyFile != "" {
		link.Keys, err = integrity.ReadFile(options.KeyFile)
		if err != nil {
			return nil, err
		}
	}
	conn, err := transport.Open(link)
	if errors.Is(err, os.ErrPermission) || errors.Is(err, errors.ErrUnsupported) {
		link.OverUDP = true
		conn, err = transport.Open(link)
	}
	if err != nil {
		return nil, err
	}
	c = &Client{
		conn: conn, overUDP: link.OverUDP, stopped: make(chan struct{}), nextHello: engine.Never,
		senders: map[rsvp.Flow]*Sender{}, listeners: map[rsvp.Session]*Listener{}, reservations: map[rsvp.Flow]*Reservation{},
	}
	c.engine = engine.New(engine.Config{
		Network: conn, Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())), Refresh: options.Refresh,
		Guaranteed: true, Instance: uint8(1 + rand.IntN(255)),
		Notify:  func(_ time.Duration, e engine.Event) { c.events = append(c.events, e) },
		Listens: func(s rsvp.Session) bool { return c.listenerFor(s) != nil },
	})
	c.boundary = trust.New(trust.Config{Host: true, Network: conn, State: c.engine})
	c.driver, err = transport.NewDriver(conn, machine{c}, 0)
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	ctx, stop := context.WithCancel(context.Background())
	c.stop = stop
	go c.run(ctx)
	return c, nil
}

// OverUDP reports whether the Client's messages go in UDP.
func (c *Client) OverUDP() bool { return c.overUDP }

func (c *Client) run(ctx context.Context) {
	defer close(c.stopped)
	why := c.driver.Run(ctx)
	if why == nil {
		why = ErrClosed
	}
	_ = c.do(func(now time.Duration) error {
		for _, s := range c.senders {
			s.end(now, why)
		}
		for _, l := range c.listeners {
			l.end(now, why)
		}
		c.err = why
		return nil
	})
	_ = c.conn.Close() // nothing is left to send
}

// Close withdraws every flow and releases every reservation.
func (c *Client) Close() {
	c.stop()
	<-c.stopped
}

// do runs f alone, unless the Client has stopped.
func (c *Client) do(f func(now time.Duration) error) (err error) {
	c.driver.Do(func(now time.Duration) {
		err = c.err
		if err == nil {
			err = f(now)
			c.dispatch(now)
		}
	})
	return err
}

// dispatch acts on the events once the engine has returned.
func (c *Client) dispatch(now time.Duration) {
	for i := 0; i < len(c.events); i++ {
		e := c.events[i]
		if s := c.senders[e.Flow]; s != nil {
			s.onEvent(now, e)
		} else if l := c.listenerFor(e.Flow.Session()); l != nil {
			l.onEvent(now, e)
		}
	}
	c.events = c.events[:0]
}

// machine is the Client as its driver sees it.
type machine struct{ *Client }

func (m machine) Receive(now time.Duration, p engine.Packet) {
	if !m.boundary.Admit(now, &p, false) {
		return
	}
	// An ingress would have taken the report out.
	if _, reported := rsvp.Find[rsvp.LoadReport](p.Message); reported {
		m.egress = p.Src
	}
	m.engine.Receive(now, p)
	m.dispatch(now)
	m.egress = netip.Addr{}
}

func (m machine) Advance(now time.Duration) {
	if now >= m.nextHello {
		m.sayHello(now)
	}
	m.engine.Advance(now)
	m.dispatch(now)
}

func (m machine) Deadline() time.Duration         { return min(m.engine.Deadline(), m.nextHello) }
func (m machine) RoutesChanged(now time.Duration) { m.engine.RoutesChanged(now) }

// lifetime is what a Sender, a Listener and a Reservation have in common.
type lifetime struct {
	done chan struct{}
	err  error
	// answer takes the outcome of the request that is under way, if one is.
	answer chan error
}

func newLifetime() lifetime { return lifetime{done: make(chan struct{})} }

// Done is closed when it has ended.
func (l *lifetime) Done() <-chan struct{} { return l.done }

// Err returns why it has ended, or nil.
func (l *lifetime) Err() error {
	select {
	case <-l.done:
		return l.err
	default:
		return nil
	}
}

var errSuperseded = errors.New("another change has taken its place")

func (l *lifetime) expect() <-chan error {
	l.reply(errSuperseded)
	l.answer = make(chan error, 1)
	return l.answer
}

func (l *lifetime) reply(err error) {
	if l.answer != nil {
		l.answer <- err
		l.answer = nil
	}
}

// finish reports false if it has ended before.
func (l *lifetime) finish(why error) bool {
	if l.Err() != nil {
		return false
	}
	l.err = why
	close(l.done)
	l.reply(why)
	return true
}
