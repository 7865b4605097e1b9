// Package intserv is a plain Integrated Services router: it admits flows by what
// is booked on each link, and has each scheduled on its own. It is the baseline
// of Karsten and Schmitt (2002), §5.1.
package intserv

import (
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// Scheduler gives each reservation on one link its rate.
type Scheduler interface {
	// Schedule puts want into effect in place of have, which may be nil. After an
	// error have still is.
	Schedule(want engine.Reservation, have *engine.Reservation) error
	Unschedule(r engine.Reservation)
}

// Link is an interface that RSVP is spoken on.
type Link struct {
	engine.Link
	// Reservable is how much may be booked; 0 is without limit.
	Reservable units.Rate
	// Scheduler may be nil.
	Scheduler Scheduler
	Booked    units.Rate
}

// Config sets up a Router.
type Config struct {
	Network     engine.Network
	Rand        *rand.Rand
	Links       map[int]*Link // by the index of the interface
	Refresh     time.Duration
	NoReduction bool
	MaxFlows    int
	Guaranteed  bool
	// Rules set up the trust boundary.
	Rules trust.Rules
	// Policy, if set, is given the router's Admission, and returns the one to ask.
	Policy func(engine.Admission) engine.Admission
}

// Router is driven like the engine.Engine inside it.
type Router struct {
	*engine.Engine
	boundary *trust.Boundary
	counters Counters
	links    map[int]*Link
}

// Counters tell what a Router has decided since it started.
type Counters struct {
	Admitted uint64          `json:"admitted"`
	Refused  uint64          `json:"refused"`
	RSVP     engine.Counters `json:"rsvp"`
}

// New returns a Router with no state.
func New(c Config) *Router {
	r, advertised := &Router{links: c.Links}, map[int]engine.Link{}
	for index, link := range c.Links {
		advertised[index] = link.Link
	}
	judge := engine.Admission(admission{r})
	if c.Policy != nil {
		judge = c.Policy(judge)
	}
	r.Engine = engine.New(engine.Config{
		Network: c.Network, Rand: c.Rand, Admission: judge, Links: advertised,
		Refresh: c.Refresh, NoReduction: c.NoReduction, MaxFlows: c.MaxFlows, Guaranteed: c.Guaranteed,
		Notify: func(now time.Duration, e engine.Event) { r.boundary.Follow(now, e) },
	})
	r.boundary = trust.New(trust.Config{Rules: c.Rules, Network: c.Network, State: r.Engine, MaxFlows: c.MaxFlows, Refresh: c.Refresh})
	return r
}

// Counters returns the counts so far.
func (r *Router) Counters() Counters {
	c := r.counters
	c.RSVP = r.Engine.Counters()
	return c
}

// Receive handles a packet from the network. On other links it only relays, and takes the answers to its own Paths.
func (r *Router) Receive(now time.Duration, p engine.Packet) {
	if r.links[p.Interface] == nil && !r.boundary.Hears(&p) {
		r.Relay(now, p)
	} else if r.boundary.Admit(now, &p, false) {
		r.Engine.Receive(now, p)
	}
}

type admission struct{ *Router }

func (a admission) Admit(_ time.Duration, r engine.Request) (err error) {
	link := a.links[r.Want.Interface]
	if link == nil {
		return nil
	}
	more := r.Want.Bucket.Rate()
	if r.Have != nil {
		more -= r.Have.Bucket.Rate()
	}
	if more > 0 && link.Reservable > 0 && link.Booked+more > link.Reservable {
		err = rsvp.ErrBandwidth
	} else if link.Scheduler != nil {
		err = link.Scheduler.Schedule(r.Want, r.Have)
	}
	if err != nil {
		a.counters.Refused++
		return err
	}
	a.counters.Admitted++
	link.Booked += more
	return nil
}

func (a admission) Release(_ time.Duration, r engine.Reservation) {
	if link := a.links[r.Interface]; link != nil {
		link.Booked -= r.Bucket.Rate()
		if link.Scheduler != nil {
			link.Scheduler.Unschedule(r)
		}
	}
}
