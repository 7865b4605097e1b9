package engine

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// way is a route that flows to one address take.
type way struct {
	route Route
	// next is the RSVP node that has last answered from that way, if any has.
	next  *neighbour
	paths int
	lih   uint32
}

// wayBy finds or adds the way to a session's address by a route.
func (e *Engine) wayBy(now time.Duration, s *session, route Route) *way {
	if i := slices.IndexFunc(s.to.ways, func(w *way) bool { return w.route == route }); i >= 0 {
		return s.to.ways[i]
	}
	w := &way{route: route, lih: uint32(e.config.Instance)<<24 ^ uint32(route.Interface)}
	s.to.ways = append(s.to.ways, w)
	e.setNext(now, w, e.neighbours[cmp.Or(route.Via, s.to.addr)])
	return w
}

// setWay takes nil for a path that has been removed.
func (e *Engine) setWay(now time.Duration, p *path, w *way) {
	old, to := p.way, p.session.to
	p.way = w
	if w != nil {
		w.paths++
	}
	if old == nil {
		return
	}
	old.paths--
	if old.paths == 0 {
		e.setNext(now, old, nil)
		to.ways = slices.DeleteFunc(to.ways, func(other *way) bool { return other == old })
	}
}

func (e *Engine) setNext(now time.Duration, w *way, n *neighbour) { e.use(now, &w.next, n) }

// learnNext takes the source of an answer as the next hop of all flows on a way.
func (e *Engine) learnNext(now time.Duration, w *way, m *message) {
	if from := m.from.address; !m.Untrusted || from == m.session.Dst.Addr() || from == w.route.Via {
		e.setNext(now, w, m.from.neighbour)
	}
}

// self is this node as the previous hop of the next.
func (w *way) self() rsvp.Hop { return rsvp.Hop{Addr: w.route.Source, LIH: w.lih} }

// envelope addresses a message like the data, so that it takes the same way (RFC 2205 §3.1.3).
func (w *way) envelope(kind rsvp.Type, src, dst netip.Addr, ttl uint8) envelope {
	return envelope{kind: kind, src: src, dst: dst, out: w.route.Interface, via: w.route.Via, ttl: ttl}
}

// way returns the one that a booking is for. Senders share a reservation on the oldest one's.
func (b *booking) way() *way { return cmp.Or(b.path, b.session.first).way }
