// Package reproduce runs the experiments of the papers that loadgate stands on,
// and judges each of their claims by what that run has measured.
package reproduce

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

// paper is a set of experiments. Those that are real also run on real packets.
type paper struct {
	name, citation  string
	real, simulated []func(*experiment)
}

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

// Findings is the verdict on every claim.
type Findings struct {
	Format int     `json:"format"`
	Engine string  `json:"engine"`
	Full   bool    `json:"full"`
	Claims []Claim `json:"claims"`
	// Warnings are those of all the runs.
	Warnings []string `json:"warnings,omitempty"`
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
		if o.Engine != testbed.Sim {
			p.simulated = nil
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

// Tally says how many claims hold.
func (f *Findings) Tally() string {
	holding := slices.DeleteFunc(slices.Clone(f.Claims), func(c Claim) bool { return !c.Holds })
	return fmt.Sprintf("%d of %d claims hold.", len(holding), len(f.Claims))
}

// Print writes a row for each claim, and the reasons of those that differ.
func (f *Findings) Print(w io.Writer) {
	for i, c := range f.Claims {
		if i == 0 || c.Paper != f.Claims[i-1].Paper {
			fmt.Fprintf(w, "%s\n", c.Paper)
		}
		fmt.Fprintf(w, "  %-7s  %s\n           published: %s; measured: %s; tolerance: %s\n", c.verdict(), c.Claim, c.Published, c.interval(), c.Tolerance)
		if !c.Holds {
			fmt.Fprintf(w, "           %s\n", c.Reason)
		}
	}
	fmt.Fprintln(w, f.Tally())
	for _, warning := range f.Warnings {
		fmt.Fprintln(w, "warning:", warning)
	}
}

func (f *Findings) page(chosen []paper, experiments []*experiment) report.Page {
	page := report.Page{Title: "Reproduction", Warnings: f.Warnings, Intro: []string{
		f.Tally() + " Every measured value comes from this run, on the " + f.Engine + " engine. ± gives the 95% confidence interval over the seeds.",
		"Where a paper gives words and no figure, the tolerance is our reading of them.",
	}}
	for _, p := range chosen {
		claims := &table.Table{Header: []string{"claim", "published", "measured", "tolerance", "verdict"}, Labels: 5}
		page.Sections = append(page.Sections, report.Section{Title: p.name, Note: p.citation, Tables: []*table.Table{claims}})
		for _, e := range experiments {
			if e.paper != p.name {
				continue
			}
			for _, c := range e.claims {
				verdict := c.verdict()
				if !c.Holds {
					verdict += ": " + c.Reason
				}
				claims.Add(c.Claim, string(c.Published), c.interval(), c.Tolerance.String(), verdict)
			}
			page.Sections = append(page.Sections, e.Section)
		}
	}
	return page
}
