// Package evaluate compares AQM schemes in the scenarios of RFC 7928.
package evaluate

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/units"
)

// Options say how to evaluate. The Engine is the simulator unless it is testbed.Netns.
type Options struct {
	testbed.Options
	// Rate is the bottleneck's; 10 Mbit/s by default.
	Rate units.Rate
	// Repeat is the number of seeds; 5 by default, and 1 on real packets.
	Repeat int
	// Only, if set, names the scenarios to run.
	Only []string
}

// Evaluation is what the schemes have done.
type Evaluation struct {
	Format    int        `json:"format"`
	Scenarios []Scenario `json:"scenarios"`
	// NotRun names those that only the simulator can do.
	NotRun []string `json:"not_run,omitempty"`

	options Options
}

// Scenario is one of the RFC's, with a point for each scheme.
type Scenario struct {
	Name    string           `json:"name"`
	Section string           `json:"section"`
	Outcome *testbed.Outcome `json:"summary"`

	testCase testCase
}

// Names returns those of the scenarios.
func Names() (names []string) {
	for _, c := range cases() {
		names = append(names, c.name)
	}
	return names
}

// reference is what the RFC has every scheme compared with (§8.2.6).
const reference = "droptail"

// Run evaluates schemes, each a name or a table as for a link's aqm. The folder gets the
// report, evaluation.json, and a result folder for each scenario.
func Run(ctx context.Context, o Options, schemes ...string) (*Evaluation, error) {
	if err := o.validate(); err != nil {
		return nil, err
	}
	if !slices.Contains(schemes, reference) {
		schemes = append(slices.Clone(schemes), reference)
	}
	e := &Evaluation{Format: scenario.Format, options: o}
	var studies []testbed.Study
	for _, c := range cases() {
		switch {
		case len(o.Only) > 0 && !slices.Contains(o.Only, c.name):
		case c.simulated && o.Engine != testbed.Sim:
			e.NotRun = append(e.NotRun, c.name)
		default:
			study, err := c.study(o, schemes)
			if err != nil {
				return nil, err
			}
			studies, e.Scenarios = append(studies, study), append(e.Scenarios, Scenario{Name: c.name, Section: c.section, testCase: c})
		}
	}
	if len(studies) == 0 {
		return nil, setting.Errorf("only", "names scenarios that only the simulator can do; choose others, or the engine sim")
	}
	if err := e.run(ctx, studies); err != nil || o.Dir == "" {
		return e, err
	}
	return e, cmp.Or(result.WriteJSON(filepath.Join(o.Dir, "evaluation.json"), e), e.page().Write(o.Dir))
}

func (o *Options) validate() (err error) {
	if o.Engine == "" || o.Engine == testbed.Auto {
		o.Engine = testbed.Sim
	}
	if o.Engine == testbed.Sim {
		o.Repeat = cmp.Or(o.Repeat, 5)
	}
	o.Rate, o.Repeat = cmp.Or(o.Rate, 10*units.Mbit), cmp.Or(o.Repeat, 1)
	for _, name := range o.Only {
		err = cmp.Or(err, setting.OneOf("only", name, Names()...))
	}
	if entries, _ := os.ReadDir(o.Dir); len(entries) > 0 {
		err = cmp.Or[error](err, &setting.Error{File: o.Dir, Problem: "is not empty; choose another folder, or remove this one"})
	}
	return cmp.Or(err,
		setting.OneOf("engine", o.Engine, testbed.Sim, testbed.Netns),
		setting.Between("rate", o.Rate, units.Mbit, units.Gbit),
		setting.Between("repeat", o.Repeat, 1, 100))
}

// secondRoundTrips are those of category II (§6.2).
var secondRoundTrips = []time.Duration{5 * time.Millisecond, 20 * time.Millisecond, roundTrip, 250 * time.Millisecond, 560 * time.Millisecond}

// study sweeps the schemes, and checks each before any is run.
func (c testCase) study(o Options, schemes []string) (testbed.Study, error) {
	n := &network{rate: o.Rate, simulated: o.Engine == testbed.Sim, duration: warmup + 4*phase}
	c.build(n)
	s, err := testbed.Parse(c.name, n.text(fmt.Sprintf("RFC 7928, %s. %s", c.section, c.about)))
	if err != nil {
		return testbed.Study{}, err
	}
	const key = "link.*.aqm"
	for _, scheme := range schemes {
		if _, err := s.With(key + "=" + scheme); err != nil {
			return testbed.Study{}, fmt.Errorf("the scheme %s: %w", scheme, err)
		}
	}
	study := testbed.Study{Scenario: s, Repeat: o.Repeat, Sweeps: []testbed.Sweep{{Key: key, Values: schemes}}}
	if c.roundTrips {
		delays := testbed.Sweep{Key: "link.access2.delay"}
		for _, rtt := range secondRoundTrips {
			delays.Values = append(delays.Values, (rtt/2 - linkDelay).String())
		}
		study.Sweeps = append(study.Sweeps, delays)
	}
	return study, nil
}

func (e *Evaluation) run(ctx context.Context, studies []testbed.Study) error {
	runs := func(s testbed.Study) int {
		n := s.Repeat
		for _, sweep := range s.Sweeps {
			n *= len(sweep.Values)
		}
		return n
	}
	var all, done int
	var length time.Duration
	for _, study := range studies {
		all, length = all+runs(study), length+time.Duration(runs(study))*study.Scenario.Duration()
	}
	options := e.options.Options
	if options.Engine != testbed.Sim && options.Notice != nil {
		options.Notice(fmt.Sprintf("On real packets these %d runs will take about %.0f min.", all, length.Minutes()))
	}
	options.Notice = nil
	if tell := options.Progress; tell != nil {
		options.Progress = func(p testbed.Progress) {
			p.Done, p.Runs = p.Done+done, all
			tell(p)
		}
	}
	for i, study := range studies {
		if e.options.Dir != "" {
			options.Dir = filepath.Join(e.options.Dir, e.Scenarios[i].Name)
		}
		outcome, err := study.Run(ctx, options)
		if err := cmp.Or(err, context.Cause(ctx)); err != nil {
			return err
		}
		e.Scenarios[i].Outcome, done = outcome, done+runs(study)
	}
	return nil
}
