package testbed

import (
	"cmp"
	"context"
	"errors"
	"os"
	"runtime"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/version"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/testbed/internal/boxes"
	"github.com/loadgate/loadgate/testbed/internal/netns"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/sim"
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
	Auto  Engine = "auto"  // Netns if this machine and user can have it, otherwise Sim
	Netns Engine = "netns" // real packets and daemons, in network namespaces
	Sim   Engine = "sim"   // the same algorithms in a deterministic simulator
	Boxes Engine = "boxes" // real machines, which an Inventory names
)

// Options say how to run. The zero value is usable.
type Options struct {
	Engine   Engine
	Datapath string
	// Dir receives the result. It must be empty or not exist, unless a study is
	// being resumed. Without it nothing is stored.
	Dir string
	// Inventory is the Ansible inventory of the engine Boxes.
	Inventory string
	// Pcap captures each link to a file in Dir.
	Pcap bool
	// Program is the executable that runs the nodes: loadgate, or a program that
	// calls cli.Main. The default is "loadgate" on the PATH.
	Program string
	// Parallel is how many runs of a study go on at once. The default is one on
	// real packets, and one for each CPU in the simulator.
	Parallel int
	// Progress, if set, is called often, and never concurrently.
	Progress func(Progress)
	// Notice, if set, is told in a sentence when Auto has to fall back. Before a long
	// study it is told the engine, the time that it will take, and the scenario's warnings.
	Notice func(string)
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
	if o.Notice == nil {
		o.Notice = func(string) {}
	}
	if err := cmp.Or(
		setting.OneOf("engine", o.Engine, Auto, Netns, Sim, Boxes),
		setting.Require((o.Engine == Boxes) == (o.Inventory != ""), "inventory", "and the engine boxes go together; give both, or neither"),
		setting.Require(o.Engine != Boxes || !o.Pcap, "pcap", "is not for the engine boxes; capture on the boxes themselves"),
		config.Datapath(o.Datapath).Validate(),
		setting.Require(!o.Pcap || o.Dir != "", "pcap", "needs a folder to write to"),
	); err != nil {
		return err
	}
	return o.chooseEngine()
}

func (o *Options) chooseEngine() error {
	realOnly := o.Pcap || o.Datapath != string(config.Auto)
	if o.Engine == Auto {
		o.Engine = Netns
		if !realOnly {
			err := netns.Check(o.Program)
			if errors.Is(err, netns.ErrUnavailable) {
				o.Engine = Sim
				o.Notice("Using the simulator, because " + err.Error() + ".")
			} else if err != nil {
				return err
			}
		}
	}
	if o.Engine == Boxes {
		o.Parallel = 1
	}
	if o.Engine == Sim {
		o.Parallel = cmp.Or(o.Parallel, runtime.GOMAXPROCS(0))
	}
	return setting.Require(o.Engine != Sim || !realOnly, "engine", "sim has no real packets to capture or to handle; use netns, or drop pcap and datapath")
}

// Run runs a scenario once; if it has variants, one must have been chosen. If ctx ends first, the result is marked as partial.
func Run(ctx context.Context, s *Scenario, options Options) (*Result, error) {
	if err := s.chosen(); err != nil {
		return nil, err
	}
	outcome, err := Study{Scenario: s}.Run(ctx, options)
	if err != nil {
		return nil, err
	}
	return outcome.Points[0].Runs[0], nil
}

// runOnce runs a scenario and stores the result, without a report, in dir.
func runOnce(ctx context.Context, s *Scenario, o Options, dir string, progress func(result.Progress)) (r *Result, err error) {
	started := time.Now().Truncate(time.Second)
	switch rig := (netns.Options{Program: o.Program, Dir: dir, Datapath: config.Datapath(o.Datapath), Pcap: o.Pcap}); o.Engine {
	case Sim:
		r, err = sim.Run(ctx, s.checked, progress)
	case Boxes:
		r, err = boxes.Run(ctx, s.checked, o.Inventory, rig, progress)
	default:
		r, err = netns.Run(ctx, s.checked, rig, progress)
	}
	if err != nil {
		return nil, err
	}
	r.Summary.Engine, r.Summary.Warnings = string(o.Engine), append(s.Warnings(), r.Summary.Warnings...)
	r.Run.Name, r.Run.Version, r.Run.Started = s.Name(), version.String(), started
	r.Run.System, r.Run.CPUs = runtime.GOOS+"/"+runtime.GOARCH, runtime.NumCPU()
	r.Scenario, err = s.checked.Encode()
	if err != nil || dir == "" {
		return r, err
	}
	return r, r.Write(dir)
}

// Export writes each node's file, and an Ansible playbook that deploys them with
// the Program, into options.Dir. Without an Inventory the interfaces are eth0 and so on.
func Export(ctx context.Context, s *Scenario, options Options) error {
	datapath := cmp.Or(config.Datapath(options.Datapath), config.Auto)
	if entries, _ := os.ReadDir(options.Dir); len(entries) > 0 {
		return &setting.Error{File: options.Dir, Problem: "is not empty; choose another folder, or remove this one"}
	}
	if err := cmp.Or(s.chosen(), datapath.Validate()); err != nil {
		return err
	}
	return boxes.Export(ctx, s.checked, options.Inventory, netns.Options{Program: cmp.Or(options.Program, "loadgate"), Dir: options.Dir, Datapath: datapath})
}

func (s *Scenario) chosen() error {
	return setting.Require(len(s.variants) == 0, variantKey, "is not set; %s", setting.Suggest("", s.variants))
}

// Worker is the main function of the helper processes of the netns engine.
// Only package cli needs it.
func Worker(role string) error { return netns.Worker(role) }
