package config

import (
	"cmp"
	"net/netip"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/daemon/policy"
	"github.com/loadgate/loadgate/internal/proxy"
	"github.com/loadgate/loadgate/internal/transport/integrity"
	"github.com/loadgate/loadgate/internal/trust"
)

// RSVP holds the keys of the daemons that speak it.
type RSVP struct {
	// UDP lets hosts without privilege put RSVP into UDP. UDPHosts are sent it
	// even before they have used it.
	UDP      bool           `toml:"udp"`
	UDPHosts []netip.Prefix `toml:"udp_hosts,omitempty"`
	// KeyFile names the file of keys for INTEGRITY.
	KeyFile string `toml:"keys,omitempty"`
	// MaxMessageRate is for each source, per second.
	MaxMessageRate int `toml:"max_message_rate"`
	// Trusted lists the interfaces behind which there are only routers that are believed.
	Trusted []string     `toml:"trusted,omitempty"`
	Budget  trust.Budget `toml:"budget"`
	Policy  policy.Rules `toml:"policy,omitempty"`
	// Guaranteed is what becomes of a request for that service.
	Guaranteed Guaranteed `toml:"guaranteed"`
	// AnySourcePort lets a sender with port 0 stand for all the ports of its address.
	AnySourcePort bool `toml:"any_source_port"`
	proxy.Config
}

// Guaranteed is a way to treat that service.
type Guaranteed string

// The ways.
const (
	Refuse           Guaranteed = "refuse"
	AsControlledLoad Guaranteed = "controlled-load"
)

var defaultRSVP = RSVP{UDP: true, MaxMessageRate: 200_000, Budget: trust.DefaultBudget, Guaranteed: Refuse}

// validate is given the interfaces that face hosts.
func (r *RSVP) validate(served []string) error {
	proxies := &r.Config
	err := cmp.Or(
		setting.Between("max_message_rate", r.MaxMessageRate, 1, 100_000_000), setting.Within("budget", r.Budget.Validate()),
		setting.OneOf("guaranteed", r.Guaranteed, Refuse, AsControlledLoad), proxies.Validate(),
	)
	for _, name := range r.Trusted {
		err = cmp.Or(err, setting.OneOf("trusted", name, served...))
	}
	return err
}

// Keys reads the KeyFile. It returns nil if there is none.
func (r *RSVP) Keys() (*integrity.File, error) {
	if r.KeyFile == "" {
		return nil, nil
	}
	return integrity.ReadFile(r.KeyFile)
}
