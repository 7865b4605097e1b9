package testbed

import (
	"cmp"
	"context"
	"errors"
	"os"
	"runtime"
	"time"

	"github.com/loadgate/loadgate/internal/config"
	"github.com/loadgate/loadgate/internal/setting"
	"github.com/loadgate/loadgate/internal/version"
	"github.com/loadgate/loadgate/testbed/internal/netns"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

// The parts of a result. The manual's page on results describes their fields.
type (
	// Result is all that one run leaves.
	Result = result.Result
	// Summary is a run's figures after its warm-up.
	Summary = result.Summary
	// Traffic is what became of one class of flows.
	Traffic = result.Traffic
	// Link is what one link did.
	Link = result.Link
)

// Engine is what runs a scenario.
type Engine string

// The engines.
const (
	Auto  Engine = "auto"
	Netns Engine = "netns" // real packets and daemons, in network namespaces
)

// Options say how to run. The zero value is usable.
type Options struct {
	Engine   Engine
	Datapath string
	// Dir receives the result. It must be empty or not exist, unless a study is
	// being resumed. Without it nothing is stored.
	Dir string
	// Pcap captures each link to a file in Dir.
	Pcap bool
	// Program is the executable that runs the nodes: loadgate, or a program that
	// calls cli.Main. The default is "loadgate" on the PATH.
	Program string
	// Parallel is how many runs of a study go on at once. The default is one on
	// real packets.
	Parallel int
	// Progress, if set, is called often, and never concurrently.
	Progress func(Progress)
}

// Progress is how far the work has come.
type Progress struct {
	Done, Runs int
	// The rest is about the run that was last heard from.
	At, Duration time.Duration
	Flows        int
	Utilisation  float64 // of the busiest link
}

func (o *Options) validate() error {
	o.Engine, o.Datapath, o.Program = cmp.Or(o.Engine, Auto), cmp.Or(o.Datapath, string(config.Auto)), cmp.Or(o.Program, "loadgate")
	if o.Progress == nil {
		o.Progress = func(Progress) {}
	}
	if err := cmp.Or(
		setting.OneOf("engine", o.Engine, Auto, Netns),
		config.Datapath(o.Datapath).Validate(),
		setting.Require(!o.Pcap || o.Dir != "", "pcap", "needs a folder to write to"),
	); err != nil {
		return err
	}
	o.Engine = Netns
	return nil
}

// Run runs a scenario once. If ctx ends first, the result is marked as partial.
func Run(ctx context.Context, s *Scenario, options Options) (*Result, error) {
	outcome, err := Study{Scenario: s}.Run(ctx, options)
	if err != nil {
		return nil, err
	}
	return outcome.Points[0].Runs[0], nil
}

// runOnce runs a scenario and stores the result, without a report, in dir.
func runOnce(ctx context.Context, s *Scenario, o Options, dir string, progress func(result.Progress)) (r *Result, err error) {
	started := time.Now().Truncate(time.Second)
	work := dir
	if dir == "" {
		if work, err = os.MkdirTemp("", "loadgate"); err != nil {
			return nil, err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(work)) }()
	}
	r, err = netns.Run(ctx, s.checked, netns.Options{Program: o.Program, Dir: work, Datapath: config.Datapath(o.Datapath), Pcap: o.Pcap}, progress)
	if err != nil {
		return nil, err
	}
	r.Summary.Engine = string(o.Engine)
	r.Run.Name, r.Run.Version, r.Run.Started = s.Name(), version.String(), started
	r.Run.System, r.Run.CPUs = runtime.GOOS+"/"+runtime.GOARCH, runtime.NumCPU()
	if r.Scenario, err = s.checked.Encode(); err != nil || dir == "" {
		return r, err
	}
	return r, r.Write(dir)
}

// Worker is the main function of the helper processes of the netns engine.
// Only package cli needs it.
func Worker(role string) error { return netns.Worker(role) }
