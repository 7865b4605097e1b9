package scenario

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/units"
)

// State is whether a link can be used.
type State string

// The states. They apply to both directions.
const (
	Up   State = "up"
	Down State = "down"
)

// Event changes a link during the run.
type Event struct {
	At   time.Duration `toml:"at"`
	Link string        `toml:"link"`
	// With the State, all routes move at once.
	State State      `toml:"state,omitempty"`
	Rate  units.Rate `toml:"rate,omitzero"`
	// Unannounced leaves the scheme as it is, where a new Rate otherwise starts it afresh.
	Unannounced bool `toml:"unannounced,omitempty"`

	// Port is where the link begins, and Changed the link at its new Rate.
	Port    *Port        `toml:"-"`
	Changed *config.Link `toml:"-"`
}

func (s *Scenario) validateEvents() error {
	s.Timeline = nil
	for _, name := range slices.Sorted(maps.Keys(s.Events)) {
		if err := cmp.Or(checkName("", name), s.Events[name].validate(s)); err != nil {
			return setting.Within("event."+name, err)
		}
		s.Timeline = append(s.Timeline, s.Events[name])
	}
	slices.SortStableFunc(s.Timeline, func(a, b *Event) int { return cmp.Compare(a.At, b.At) })
	return nil
}

func (e *Event) validate(s *Scenario) error {
	if err := cmp.Or(
		setting.Require(e.At > 0, "at", "is missing; add, for example, at = \"10s\""),
		setting.OneOf("link", e.Link, slices.Sorted(maps.Keys(s.Links))...),
		setting.Require(e.State != "" || e.Rate != 0, "", "changes nothing; add state = \"down\" or a rate"),
		setting.Require(!e.Unannounced || e.Rate != 0, "unannounced", "is for a new rate; add one, or remove it"),
		setting.OneOf("state", cmp.Or(e.State, Up), Up, Down),
		setting.Require(e.Rate == 0 || s.Control.Admission != lcg.IntServ, "rate", "cannot change under an IntServ router, whose bookings stand on it"),
	); err != nil {
		return err
	}
	e.Port = s.Links[e.Link].port
	if e.Rate == 0 {
		return nil
	}
	if e.Port.Link == nil {
		return setting.Errorf("rate", "cannot change, since link %s has none; give it one", e.Link)
	}
	e.Changed = &config.Link{Rate: e.Rate, Buffer: e.Port.Link.Buffer, AQM: e.Port.Link.AQM}
	if err := e.Changed.Validate(); err != nil {
		return setting.Errorf("rate", "does not suit the link, whose other settings stay: %v", err)
	}
	return nil
}

// EventsAt returns those of one instant.
func (s *Scenario) EventsAt(now time.Duration) []*Event {
	return slices.DeleteFunc(slices.Clone(s.Timeline), func(e *Event) bool { return e.At != now })
}

// LinkAt returns a link as it is from a time on.
func (s *Scenario) LinkAt(port *Port, now time.Duration) *config.Link {
	link := &port.Link.Link
	for _, e := range s.Timeline {
		if e.At <= now && e.Port == port && e.Changed != nil {
			link = e.Changed
		}
	}
	return link
}

// RoutesAt returns the routes as they are from a time on.
func (s *Scenario) RoutesAt(now time.Duration) Routes {
	return s.Network.routes(s.downAt(now), s.Multipath)
}

func (s *Scenario) downAt(now time.Duration) map[*Port]bool {
	down := map[*Port]bool{}
	for _, e := range s.Timeline {
		if e.At <= now && e.State != "" {
			down[e.Port], down[e.Port.Peer] = e.State == Down, e.State == Down
		}
	}
	return down
}
