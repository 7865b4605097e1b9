package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// Config is the keys of a daemon's file.
type Config struct {
	// Receivers are the hosts whose Paths are answered for them.
	Receivers []netip.Prefix `toml:"receiver_proxy,omitempty"`
	// Rules are tried in the order of their names, and the first that matches decides.
	Rules map[string]*Rule `toml:"proxy,omitempty"`
}

// Rule reserves for each flow that it matches. What it leaves out matches all.
type Rule struct {
	From     []netip.Prefix `toml:"from,omitempty"`
	To       []netip.Prefix `toml:"to,omitempty"`
	Protocol Protocol       `toml:"protocol"`
	// Ports are the destination's.
	Ports Ports `toml:"ports,omitempty"`

	Reserve units.Rate `toml:"reserve"`
	Burst   units.Size `toml:"burst"`
	// Idle is the silence that ends a reservation, and Retry the mean time after which a refused flow asks again.
	Idle    time.Duration `toml:"idle"`
	Retry   time.Duration `toml:"retry"`
	Refused Fate          `toml:"refused"`
}

// Protocol is one that has ports.
type Protocol string

var protocols = map[Protocol]uint8{"udp": iphdr.UDP, "tcp": iphdr.TCP}

// Fate is what becomes of a refused flow's packets.
type Fate string

// The fates.
const (
	BestEffort Fate = "best-effort"
	Drop       Fate = "drop"
)

// Validate checks the keys, and writes out every default.
func (c *Config) Validate() (err error) {
	for _, name := range c.names() {
		err = cmp.Or(err, setting.Within("proxy."+name, c.Rules[name].Validate()))
	}
	return err
}

func (c *Config) names() []string { return slices.Sorted(maps.Keys(c.Rules)) }

// InUse reports whether there is anything for a Proxy to do.
func (c *Config) InUse() bool { return len(c.Receivers)+len(c.Rules) > 0 }

// Ports returns a range that holds those of all rules.
func (c *Config) Ports() (all PortRange) {
	all.First = math.MaxUint16
	for _, rule := range c.Rules {
		if len(rule.Ports) == 0 {
			return PortRange{1, math.MaxUint16}
		}
		for _, r := range rule.Ports {
			all = PortRange{min(all.First, r.First), max(all.Last, r.Last)}
		}
	}
	return all
}

// Validate checks the rule, and writes out every default.
func (r *Rule) Validate() error {
	r.Protocol, r.Refused = cmp.Or(r.Protocol, "udp"), cmp.Or(r.Refused, BestEffort)
	r.Idle, r.Retry = cmp.Or(r.Idle, 10*time.Second), cmp.Or(r.Retry, 10*time.Second)
	r.Burst = cmp.Or(r.Burst, stream.Tspec(r.Reserve, 0, stream.MaxPacket).Depth())
	return cmp.Or(
		setting.OneOf("protocol", r.Protocol, "udp", "tcp"),
		setting.Require(r.Reserve != 0, "reserve", "is missing; give each flow's rate, such as reserve = \"2Mbit\""),
		setting.Between("reserve", r.Reserve, 8, 100*units.Gbit),
		setting.Between("burst", r.Burst, 64, 10*units.GB),
		setting.Between("idle", r.Idle, 100*time.Millisecond, 24*time.Hour),
		setting.Between("retry", r.Retry, 100*time.Millisecond, 24*time.Hour),
		setting.OneOf("refused", r.Refused, BestEffort, Drop),
	)
}

func within(prefixes []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(addr) })
}

func (r *Rule) matches(f rsvp.Flow) bool {
	holdsPort := func(ports PortRange) bool { return ports.First <= f.Dst.Port() && f.Dst.Port() <= ports.Last }
	return f.Protocol == protocols[r.Protocol] && (len(r.Ports) == 0 || slices.ContainsFunc(r.Ports, holdsPort)) &&
		(len(r.From) == 0 || within(r.From, f.Src.Addr())) && (len(r.To) == 0 || within(r.To, f.Dst.Addr()))
}

// PortRange includes both ends.
type PortRange struct{ First, Last uint16 }

// Ports read as in "5004-5010, 6000".
type Ports []PortRange

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Ports) UnmarshalText(text []byte) error {
	*p = nil
	for item := range strings.SplitSeq(string(text), ",") {
		first, last, isRange := strings.Cut(item, "-")
		if !isRange {
			last = first
		}
		low, lowErr := strconv.ParseUint(strings.TrimSpace(first), 10, 16)
		high, highErr := strconv.ParseUint(strings.TrimSpace(last), 10, 16)
		if errors.Join(lowErr, highErr) != nil || low == 0 || high < low {
			return fmt.Errorf("%q is no port and no range of them; write, for example, \"5004-5010, 6000\"", strings.TrimSpace(item))
		}
		*p = append(*p, PortRange{uint16(low), uint16(high)})
	}
	return nil
}

// MarshalText implements encoding.TextMarshaler.
func (p Ports) MarshalText() ([]byte, error) {
	items := make([]string, len(p))
	for i, r := range p {
		items[i] = fmt.Sprint(r.First)
		if r.Last != r.First {
			items[i] += fmt.Sprint("-", r.Last)
		}
	}
	return []byte(strings.Join(items, ", ")), nil
}
