package reproduce

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/ordinary"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

func promise() paper {
	return paper{
		name: "promise",
		citation: "loadgate's own promise: an admitted flow is not harmed. The domains are drawn at random, with 1 to 8 gateways a side, 1 to 5 links of unequal rates, " +
			"delays up to 100 ms, thresholds from 0.6 to 0.9, and offered loads from 0.4 to 2.5. They carry calls, video, flows of more than half a link, on/off sources, crowds and TCP.",
		real:  []func(*experiment){ordinaryDomains},
		short: effort{7, 11}, full: effort{70, 11},
	}
}

// scheme is a way to run a drawn domain: the keys that it changes.
type scheme struct {
	name string
	keys func(d *ordinary.Domain) []string
}

func withKeys(keys ...string) func(*ordinary.Domain) []string {
	return func(*ordinary.Domain) []string { return keys }
}

var (
	byGauge = scheme{"gauge", withKeys()}
	rivals  = []scheme{
		{"the paper's rule", withKeys("control.path_load=average")},
		{"PCN", func(d *ordinary.Domain) []string {
			keys := []string{"control.admission=cl"}
			for i, l := range d.Links {
				keys = append(keys, fmt.Sprintf(`link.%s.aqm={scheme = "pcn", admissible = "%.0fbit", supportable = "%.0fbit"}`,
					ordinary.LinkName(i), d.Threshold*float64(l.Rate), 0.95*float64(l.Rate)))
			}
			return keys
		}},
		{"IntServ", withKeys("control.admission=intserv")},
	}
)

// trial is one domain under one scheme.
type trial struct {
	*ordinary.Domain
	ordinary.Verdict
}

// tryDomains runs those with the seeds from 1 to n. A domain in which the gauge fails is kept as a result folder.
func (e *experiment) tryDomains(s scheme, n int) []trial {
	trials, scenarios, failed := make([]trial, n), make([]*testbed.Scenario, n), make(runs, n)
	var running sync.WaitGroup
	for i := range trials {
		d := ordinary.Draw(uint64(1 + i))
		scenario, err := testbed.Parse(d.Name(), d.Scenario(), s.keys(d)...)
		if err != nil {
			e.fail(err)
			break
		}
		e.slots <- struct{}{}
		running.Go(func() {
			defer func() { <-e.slots }()
			if r := e.runOnce(scenario); e.ctx.Err() == nil {
				trials[i] = trial{d, d.Judge(r)}
				if s.name == byGauge.name && (len(trials[i].Broken) > 0 || len(r.Summary.Warnings) > len(scenario.Warnings())) {
					scenarios[i], failed[i] = scenario, r
				}
			}
		})
	}
	running.Wait()
	if e.ctx.Err() != nil {
		return nil
	}
	for i, r := range failed {
		if r != nil {
			e.keep(scenarios[i], r)
		}
	}
	return trials
}

func ordinaryDomains(e *experiment) {
	e.Title = "Ordinary domains"
	n, compared := pick(e, 500, 2000), pick(e, 100, 2000)
	if e.options.Engine != testbed.Sim {
		n, compared = 10, 0
	}
	trials := e.tryDomains(byGauge, n)
	failures := &table.Table{Header: []string{"seed", "domain in which the gauge fails", "how"}, Labels: 3}
	for _, t := range trials {
		for _, rule := range ordinary.Rules {
			if how := t.Broken[rule]; how != "" {
				failures.Add(fmt.Sprint(t.Seed), t.String(), how)
			}
		}
	}
	e.target(fmt.Sprintf("Promise: the gauge keeps it (share of %d domains)", n), kept(trials), atLeast(0.99))

	t := table.New("scheme", "domains", "keep the promise", "lose packets", "worst loss", "end flows", "overfill a link", "underfill it", "block calls at load 0.4", "mean load, of the threshold")
	figure := report.Figure{Title: "Load against threshold, where more is offered", XLabel: "threshold", YLabel: "mean reserved load", FreeX: true, Marks: true}
	add := func(s scheme, trials []trial) {
		t.Add(append([]string{s.name}, summarise(trials)...)...)
		figure.Lines = append(figure.Lines, loadByThreshold(s.name, trials))
	}
	add(byGauge, trials)
	for _, s := range rivals[:min(compared, len(rivals))] {
		others := e.tryDomains(s, compared)
		add(s, others)
		if len(others) > 0 {
			e.target(fmt.Sprintf("Promise: %s keeps it in no more of the first %d domains (its share)", s.name, compared), kept(others), atMost(kept(trials[:compared]).mean()))
		}
	}
	e.Note = "A domain keeps the promise if all of these hold: " + strings.Join(ruleTexts(), "; ") + ". " +
		"Each domain in which the gauge fails is in " + filepath.Join("runs", e.folder) + ", with its scenario."
	e.Tables = append(e.Tables, t)
	if len(failures.Rows) > 0 {
		e.Tables = append(e.Tables, failures)
	}
	e.plot(figure)
}

func ruleTexts() (texts []string) {
	for _, rule := range ordinary.Rules {
		texts = append(texts, string(rule))
	}
	return texts
}

func count(trials []trial, counts func(trial) bool) int {
	return len(slices.DeleteFunc(slices.Clone(trials), func(t trial) bool { return !counts(t) }))
}

func keeps(t trial) bool { return len(t.Broken) == 0 }

func kept(trials []trial) samples {
	return samples{float64(count(trials, keeps)) / float64(len(trials))}
}

func summarise(trials []trial) []string {
	breaking := func(rule ordinary.Rule) string {
		return fmt.Sprint(count(trials, func(t trial) bool { return t.Broken[rule] != "" }))
	}
	var worst, fill float64
	for _, t := range trials {
		worst, fill = max(worst, t.Loss), fill+t.Load/t.Threshold/float64(len(trials))
	}
	return []string{
		fmt.Sprint(len(trials)), fmt.Sprint(count(trials, keeps)), breaking(ordinary.NoLoss), table.Percent(worst), breaking(ordinary.NoEnding),
		breaking(ordinary.NotOver), breaking(ordinary.NotUnder), breaking(ordinary.NotBlocking), table.Percent(fill),
	}
}

// loadByThreshold groups the overloaded domains by their threshold, to the nearest 0.05.
func loadByThreshold(label string, trials []trial) report.Line {
	var thresholds []float64
	var loads []samples
	for twentieths := 12; twentieths <= 18; twentieths++ {
		var group samples
		for _, t := range trials {
			if t.Offered > 1 && int(20*t.Threshold+0.5) == twentieths {
				group = append(group, t.Load)
			}
		}
		if group != nil {
			thresholds, loads = append(thresholds, result.Round(float64(twentieths)/20)), append(loads, group)
		}
	}
	return curve(label, thresholds, loads)
}
