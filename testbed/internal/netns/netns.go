// Package netns runs a scenario on real packets on one Linux machine.
//
// Run starts a rig: a process in new network and PID namespaces, and in a new
// user namespace if it lacks privilege. The rig makes an anonymous network
// namespace for each node and starts the daemons and hosts in them. As their
// PID 1 it takes them all along when it ends, and it ends when its standard
// input does, so nothing outlives the caller, however that dies.
//
// RunOn drives the same daemons and hosts on other machines.
package netns

import (
	"errors"
	"os/exec"

	"github.com/loadgate/loadgate/internal/daemon/config"
)

// Options say how to run.
type Options struct {
	// Program is the loadgate executable.
	Program string
	// Dir receives the nodes' files and logs, and any captures. It may be empty.
	Dir      string
	Datapath config.Datapath
	Pcap     bool
}

// Box is a machine that stands for a node.
type Box struct {
	// Shell returns the command that runs its loadgate as root, with some arguments.
	Shell func(args ...string) *exec.Cmd
	// Dir is where it keeps its files.
	Dir string
}

// ErrUnavailable means that this machine or user cannot have the namespaces.
var ErrUnavailable = errors.New("network namespaces are not available")

// workerArgs make Program call Worker with a role.
func workerArgs(role string) []string { return []string{"lab", "worker", role} }
