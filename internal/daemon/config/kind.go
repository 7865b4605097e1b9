package config

import (
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
)

// Kind is what a file is for.
type Kind string

// The kinds.
const (
	GatewayFile  Kind = "gateway file"
	RouterFile   Kind = "router file"
	NodeFile     Kind = "node file"
	KeyFile      Kind = "file of keys"
	ScenarioFile Kind = "scenario"
)

var uses = map[Kind]string{
	GatewayFile:  `run it with "loadgate gateway -c FILE"`,
	RouterFile:   `run it with "loadgate router -c FILE"`,
	NodeFile:     `run it with "loadgate node -c FILE"`,
	KeyFile:      `name it in a gateway's or a router's file, as keys = "FILE"`,
	ScenarioFile: `run it with "loadgate lab run FILE"`,
}

// KindOf tells a file's kind by its keys.
func KindOf(doc *tomlfile.Document) Kind {
	switch {
	case doc.Has("duration", "hosts", "wires", "traffic", "base", "variant"):
		return ScenarioFile
	case doc.Has("key"):
		return KeyFile
	case doc.Has("edge", "core", "control"):
		return GatewayFile
	case doc.Has("scheduler", "reservable", "policy", "budget", "trusted", "keys", "udp", "max_flows", "refresh", "proxy", "receiver_proxy", "guaranteed"):
		return RouterFile
	}
	return NodeFile
}

// Defaults returns those of a daemon's file, and nil for another kind.
func (k Kind) Defaults() File {
	return map[Kind]File{GatewayFile: NewGateway(), RouterFile: NewRouter(), NodeFile: &Node{}}[k]
}

// Explain returns the error of a file that was read as this kind, or a better one if it is plainly another.
func (k Kind) Explain(doc *tomlfile.Document, err error) error {
	is := KindOf(doc)
	if err == nil || is == k {
		return err
	}
	if other := is.Defaults(); other != nil && doc.Decode(other) != nil {
		return err
	}
	return &setting.Error{File: doc.Name, Problem: "is a " + string(is) + " and not a " + string(k) + "; " + uses[is]}
}
