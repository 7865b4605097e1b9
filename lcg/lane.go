package lcg

import (
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// maxLanes bounds the equal-cost paths to one peer that are told apart.
const maxLanes = 32

// hosts is a pair of addresses with flows on a way. Gauges bear those addresses,
// so that routers treat them as they do the data.
type hosts struct {
	ends
	bookings int
	lastUsed time.Duration
	// route is what the last gauge between them has found, once one is back.
	gauged   bool
	route    uint32
	lastSent time.Duration
	// flow is one of theirs, and exit the route that it was last known to leave by.
	flow rsvp.Flow
	exit engine.Route
}

type ends struct{ src, dst netip.Addr }

// hostsOf finds or adds those of a flow.
func (w *way) hostsOf(now time.Duration, flow rsvp.Flow) *hosts {
	key := ends{flow.Src.Addr(), flow.Dst.Addr()}
	h := w.hostsByEnds[key]
	if h == nil {
		if w.hostsByEnds == nil {
			w.hostsByEnds = map[ends]*hosts{}
		}
		h = &hosts{ends: key, lastSent: longAgo}
		w.hostsByEnds[key], w.hosts, w.ungauged = h, append(w.hosts, h), append(w.ungauged, h)
	}
	h.lastUsed, h.flow = now, flow
	return h
}

// header is all that routers choose a gauge's path by.
type header struct {
	hosts *hosts
	port  uint16
}

// lane is one of the paths that a way's flows take. Most ways have one.
type lane struct {
	// header has last led a gauge along it.
	header  header
	reading gauge.Reading
	readAt  time.Duration
	// told is what its links' sums held for this way, at toldAt.
	told   gauge.Sums
	toldAt time.Duration
	// awaited is the gauge of this round while it is out. missed says that the last did not come back.
	awaited *flight
	missed  bool
	// overloaded is since when its fullest link has been, or 0.
	overloaded time.Duration
}

// tell records what a gauge has added to the sums of the lane's links.
func (l *lane) tell(now time.Duration, added gauge.Sums) {
	l.told, l.toldAt = added.Plus(gauge.Fading(now-l.toldAt), l.told), now
}

// file puts a reading under the lane that its gauge has taken.
func (w *way) file(now time.Duration, f *flight, r gauge.Reading) {
	i := slices.IndexFunc(w.lanes, func(l *lane) bool { return l.reading.Route == r.Route })
	if i < 0 {
		if len(w.lanes) == maxLanes {
			w.lanes = w.lanes[1:]
		}
		i, w.lanes = len(w.lanes), append(w.lanes, &lane{})
		if w.answers >= exploreWith {
			w.moved = now
		}
	}
	taken := w.lanes[i]
	taken.header = f.header
	// A gauge that only explores would read the way's own claim as another's.
	if f.lane != nil || w.claimed.Rate == 0 || taken.readAt == 0 {
		taken.reading, taken.readAt = r, now
	}
	if meant := f.lane; meant != nil && meant != taken {
		meant.tell(now, f.added.Times(-1))
		taken.tell(now, f.added)
	}
	switch {
	case r.Load <= r.Rate:
		taken.overloaded = 0
	case taken.overloaded == 0:
		taken.overloaded = now
	}
	// A header that leads elsewhere now shows that its route has moved.
	w.lanes = slices.DeleteFunc(w.lanes, func(l *lane) bool { return l != taken && l.header == f.header })
	f.header.hosts.gauged, f.header.hosts.route = true, r.Route
	if !f.repeats {
		w.answers++
	}
}

// forget drops the hosts that have long been idle, and the lanes that are no longer seen.
func (w *way) forget(now, staleAfter time.Duration) {
	w.forgotAt = now
	keep := forgetAfter // an idle way is still worth showing
	if w.bookings.count > 0 {
		keep = staleAfter
	}
	w.hosts = slices.DeleteFunc(w.hosts, func(h *hosts) bool {
		idle := h.bookings == 0 && now-h.lastUsed >= keep
		if idle {
			delete(w.hostsByEnds, h.ends)
		}
		return idle
	})
	forgotten := func(h *hosts) bool { return w.hostsByEnds[h.ends] != h }
	w.ungauged = slices.DeleteFunc(w.ungauged, func(h *hosts) bool { return h.gauged || forgotten(h) })
	w.lanes = slices.DeleteFunc(w.lanes, func(l *lane) bool {
		// The only lane is gauged with other hosts from now on.
		return now-l.readAt >= staleAfter || len(w.hosts) == 0 || len(w.lanes) > 1 && forgotten(l.header.hosts)
	})
	if len(w.lanes) == 0 {
		w.answers = 0
	}
}

// read reports whether any link on the way fills in gauges.
func (w *way) read() bool {
	return slices.ContainsFunc(w.lanes, func(l *lane) bool { return l.reading.Links > 0 })
}

// worst returns each figure of the lane in which it is worst. The way has been read.
func (w *way) worst() (worst gauge.Reading) {
	for _, l := range w.lanes {
		if l.reading.Links > 0 {
			worst = worst.Worse(l.reading)
		}
	}
	return worst
}
