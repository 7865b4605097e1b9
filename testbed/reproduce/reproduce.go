// Package reproduce runs the experiments of the papers that loadgate stands on,
// and judges each of their claims by what that run has measured.
package reproduce

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

// paper is a set of experiments. Those that are real also run on real packets.
type paper struct {
	name, citation  string
	real, simulated []func(*experiment)
	// omitted has what is not attempted, and why.
	omitted     [][2]string
	short, full effort
}

// effort is the time that a paper takes in the simulator, and on real packets.
type effort struct{ cpuMinutes, realMinutes float64 }

func papers() []paper {
	return []paper{kom(), pcnMarking(), pcnTermination(), ecnProbing(), probingWithFEC(), promise()}
}

// Names returns those of the papers, and "promise" for loadgate's own.
func Names() (names []string) {
	for _, p := range papers() {
		names = append(names, p.name)
	}
	return names
}

// Options say how to reproduce. The Engine is the simulator unless it is
// testbed.Netns, which runs only a paper's main experiments, and each once.
type Options struct {
	testbed.Options
	// Full takes the papers' own lengths and numbers of runs, which can take hours.
	Full bool
}

// Run reproduces the named papers, or all. The folder gets the report,
// claims.json, and the first run of each setting as a result folder of its own.
func Run(ctx context.Context, o Options, names ...string) (*Findings, error) {
	if o.Engine == "" || o.Engine == testbed.Auto {
		o.Engine = testbed.Sim
	}
	if o.Engine != testbed.Sim {
		o.Parallel = cmp.Or(o.Parallel, 1) // runs side by side would make each other late
	}
	chosen, err := choose(o, names)
	if err != nil {
		return nil, err
	}
	if o.Notice != nil {
		o.Notice(forecast(o, chosen))
	}
	return run(ctx, o, chosen)
}

func run(ctx context.Context, o Options, chosen []paper) (*Findings, error) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	l := &lab{ctx: ctx, fail: stop, options: o, slots: make(chan struct{}, cmp.Or(o.Parallel, runtime.GOMAXPROCS(0)))}
	var experiments []*experiment
	var running sync.WaitGroup
	for _, p := range chosen {
		for i, conduct := range slices.Concat(p.real, p.simulated) {
			e := &experiment{lab: l, paper: p.name, folder: fmt.Sprintf("%s-%d", p.name, i+1)}
			experiments = append(experiments, e)
			running.Go(func() { conduct(e) })
		}
	}
	running.Wait()
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	f := &Findings{Format: scenario.Format, Engine: string(o.Engine), Full: o.Full}
	for _, e := range experiments {
		f.Claims, f.Warnings = append(f.Claims, e.claims...), append(f.Warnings, e.warnings...)
	}
	f.Tallies = tallies(f.Claims)
	for _, p := range chosen {
		for _, omitted := range p.omitted {
			f.NotAttempted = append(f.NotAttempted, Omission{p.name, omitted[0], omitted[1]})
		}
	}
	if o.Dir == "" {
		return f, nil
	}
	return f, errors.Join(result.WriteJSON(filepath.Join(o.Dir, "claims.json"), f), f.page(chosen, experiments).Write(o.Dir))
}

func choose(o Options, names []string) (chosen []paper, err error) {
	for _, name := range names {
		err = cmp.Or(err, setting.OneOf("paper", name, Names()...))
	}
	for _, p := range papers() {
		if o.Engine != testbed.Sim && p.simulated != nil {
			p.simulated, p.omitted = nil, append(p.omitted, [2]string{"All other experiments", "They need too many runs or flows for real packets; the simulator has them."})
		}
		if (len(names) == 0 || slices.Contains(names, p.name)) && len(p.real)+len(p.simulated) > 0 {
			chosen = append(chosen, p)
		}
	}
	if entries, _ := os.ReadDir(o.Dir); len(entries) > 0 {
		err = cmp.Or[error](err, &setting.Error{File: o.Dir, Problem: "is not empty; choose another folder, or remove this one"})
	}
	return chosen, cmp.Or(err,
		setting.OneOf("engine", o.Engine, testbed.Sim, testbed.Netns),
		setting.Require(len(chosen) > 0, "engine", "is %s, but these experiments need thousands of runs or flows; use sim", o.Engine))
}

// forecast says how long it will take, by what it took on a small machine of 2026.
func forecast(o Options, chosen []paper) string {
	var minutes float64
	for _, p := range chosen {
		takes := map[bool]effort{false: p.short, true: p.full}[o.Full]
		if o.Engine == testbed.Sim {
			minutes += takes.cpuMinutes / float64(cmp.Or(o.Parallel, runtime.GOMAXPROCS(0)))
		} else {
			minutes += takes.realMinutes
		}
	}
	return fmt.Sprintf("On the engine %s this will take about %.0f min.", o.Engine, max(minutes, 1))
}
