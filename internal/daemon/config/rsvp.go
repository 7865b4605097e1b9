package config

import (
	"net/netip"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/daemon/policy"
	"github.com/loadgate/loadgate/internal/transport/integrity"
)

// RSVP holds the keys of the daemons that speak it.
type RSVP struct {
	// UDP lets hosts without privilege put RSVP into UDP. UDPHosts are sent it
	// even before they have used it.
	UDP      bool           `toml:"udp"`
	UDPHosts []netip.Prefix `toml:"udp_hosts,omitempty"`
	// KeyFile names the file of keys for INTEGRITY.
	KeyFile string `toml:"keys,omitempty"`
	// MaxMessageRate is for each neighbour, per second.
	MaxMessageRate int          `toml:"max_message_rate"`
	Policy         policy.Rules `toml:"policy,omitempty"`
}

var defaultRSVP = RSVP{UDP: true, MaxMessageRate: 200_000}

func (r *RSVP) validate() error {
	return setting.Between("max_message_rate", r.MaxMessageRate, 1, 100_000_000)
}

// Keys reads the KeyFile. It returns nil if there is none.
func (r *RSVP) Keys() (*integrity.File, error) {
	if r.KeyFile == "" {
		return nil, nil
	}
	return integrity.ReadFile(r.KeyFile)
}
