// Package config defines the daemons' files.
package config

import (
	"cmp"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/lcg"
)

// Datapath names a way of handling packets.
type Datapath string

// The data paths.
const (
	Auto    Datapath = "auto"
	BPF     Datapath = "bpf"
	NFQueue Datapath = "nfqueue"
	Divert  Datapath = "divert"
)

// Validate checks the name.
func (d Datapath) Validate() error { return setting.OneOf("datapath", d, Auto, BPF, NFQueue, Divert) }

// Daemon holds the keys that every daemon takes.
type Daemon struct {
	// Socket is the control socket; empty means the default.
	Socket string `toml:"socket,omitempty"`
	// Metrics is where Prometheus may ask, as host:port; empty means nowhere.
	Metrics  string   `toml:"metrics,omitempty"`
	Datapath Datapath `toml:"datapath"`
	// ReplaceQdisc allows a link's rate limit to take the place of somebody else's qdisc.
	ReplaceQdisc bool `toml:"replace_qdisc,omitempty"`
	// InterfaceWait is how long the start waits for an interface that is missing.
	InterfaceWait *time.Duration `toml:"interface_wait"`
}

// Patience returns InterfaceWait, or its default.
func (d Daemon) Patience() time.Duration { return *cmp.Or(d.InterfaceWait, new(10*time.Second)) }

// File is any daemon's.
type File interface {
	tomlfile.Validator
	Common() Daemon
	// Interfaces lists all that it names.
	Interfaces() []string
}

// Links are keyed by interface name.
type Links map[string]*Link

// Common returns the part of any daemon's file that this is.
func (d *Daemon) Common() Daemon { return *d }

func (d *Daemon) validate() error {
	d.Datapath = cmp.Or(d.Datapath, Auto)
	_, port, _ := net.SplitHostPort(d.Metrics)
	_, badPort := strconv.ParseUint(port, 10, 16)
	return cmp.Or(
		d.Datapath.Validate(),
		setting.Between("interface_wait", d.Patience(), 0, 24*time.Hour),
		setting.Require(d.Metrics == "" || badPort == nil, "metrics", "is %q; give an address with its port, such as \"127.0.0.1:9464\"", d.Metrics),
		setting.Require(len(d.Socket) < 104, "socket", "is too long; a socket's path has at most 103 bytes"),
	)
}

func (links Links) validate() (err error) {
	for _, name := range slices.Sorted(maps.Keys(links)) {
		err = cmp.Or(err, checkInterface("link."+name, name), setting.Within("link."+name, links[name].Validate()))
	}
	return err
}

func checkInterface(key, name string) error {
	return setting.Require(name != "" && len(name) < 16 && !strings.ContainsAny(name, "/: \t\n"), key,
		"%q cannot be an interface; use a name that \"ip link\" shows", name)
}

// Node is the file of an internal node.
type Node struct {
	// DSCP, if set, is the only class that is marked.
	DSCP *uint8 `toml:"dscp"`
	Daemon
	Links Links `toml:"link"`
}

// Validate checks the file, and writes out every default.
func (n *Node) Validate() error {
	return cmp.Or(
		setting.Require(len(n.Links) > 0, "link", "is missing; add a table such as [link.eth1] with rate = \"10Mbit\""),
		setting.DSCP(n.DSCP),
		n.validate(), n.Links.validate(),
	)
}

// Interfaces implements File.
func (n *Node) Interfaces() []string { return slices.Sorted(maps.Keys(n.Links)) }

// Gateway is the file of a gateway. Start from NewGateway.
type Gateway struct {
	Edge []string `toml:"edge"`
	Core []string `toml:"core"`
	Daemon
	RSVP
	Links   Links      `toml:"link,omitempty"`
	Control lcg.Config `toml:"control"`
}

// NewGateway returns the defaults.
func NewGateway() *Gateway { return &Gateway{RSVP: defaultRSVP, Control: lcg.DefaultConfig()} }

// Validate checks the file, and writes out every default.
func (g *Gateway) Validate() error {
	err := cmp.Or(
		setting.Require(len(g.Core) > 0, "core", "is missing; list the interfaces that face the domain, such as core = [\"eth1\"]"),
		setting.Require(len(g.Edge) > 0 || len(g.Core) > 1, "edge", "is missing; list the interfaces that face the hosts, such as edge = [\"eth0\"]"),
	)
	g.Control.Guaranteed, g.Control.AnySourcePort = g.Guaranteed == AsControlledLoad, g.AnySourcePort
	all := slices.Concat(g.Edge, g.Core)
	for i, name := range all {
		key := "core"
		if i < len(g.Edge) {
			key = "edge"
		}
		err = cmp.Or(err, checkInterface(key, name),
			setting.Require(slices.Index(all, name) == i, key, "%q is listed twice; an interface is either edge or core", name))
	}
	return cmp.Or(err, setting.Within("control", g.Control.Validate()),
		setting.Require(g.Control.Admission != lcg.IntServ, "control.admission", "is \"intserv\", which is for scenarios; here, run \"loadgate router\""),
		g.Daemon.validate(), g.RSVP.validate(g.Edge), g.Links.validate())
}

// Interfaces implements File.
func (g *Gateway) Interfaces() []string {
	return slices.Concat(g.Edge, g.Core, slices.Sorted(maps.Keys(g.Links)))
}
