// Package report shows results to people: as tables on a terminal, as a
// page, and as figures and tables for a paper.
package report

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

// New returns the report on one run, or on several side by side. Every point
// has at least one run.
func New(title string, points []result.Point) Page {
	first := points[0].Runs[0]
	page := Page{Title: title, Warnings: Warnings(points)}
	if d := first.Run.Layout.Description; d != "" && points[0].Source == "" {
		page.Intro = []string{d}
	}
	c := newComparison(points)
	page.Intro = append(page.Intro, strings.Join(c.lead(), " "))
	note := c.note
	if intervalNote(points) != "" {
		note += "From the first seed."
	}
	main, series := Section{Title: "At a glance", Note: c.note}, Section{Title: "Over time", Note: note}
	spread := Section{Title: "Delay", Note: note, Figures: slices.Concat(c.distributions(delays), c.distributions(waits))}
	if len(points) == 1 {
		main.Figures, series.Figures = c.oneRun()
	} else {
		main.Figures, series.Figures = c.tradeOffs(), c.overTime()
	}
	main.Figures = append(main.Figures, c.distributions(transfers)...)
	if len(main.Figures) < 2 && len(spread.Figures) > 0 {
		main.Figures, spread.Figures = append(main.Figures, spread.Figures[0]), spread.Figures[1:]
	}
	if len(main.Figures) > 0 && intervalNote(points) != "" {
		main.Note += "Bars give 95% confidence intervals. What has none is from the first seed."
	}
	page.Sections = []Section{
		main,
		{Title: "Summary", Note: strings.TrimSpace(periodNote(points) + " " + intervalNote(points)), Tables: Tables(points)},
		{Title: "Network", Networks: networks(points)},
		series,
		spread,
		{Title: "Marks and drops by reason", Tables: c.reasons()},
		{Title: "How this was measured", Tables: c.apparatus()},
		{Title: "Scenario", Note: strings.TrimPrefix(c.labels[0]+": with every default written out.", ": "), Listing: string(first.Scenario)},
	}
	return page
}

func periodNote(points []result.Point) string {
	first := points[0].Runs[0].Summary
	for _, p := range points {
		if s := p.Runs[0].Summary; s.From != first.From || s.To != first.To {
			return "Figures cover each run after its warm-up."
		}
	}
	return fmt.Sprintf("Figures cover the time from %g s to %g s.", first.From, first.To)
}

// networks returns each different network once, up to a few.
func networks(points []result.Point) (all []result.Layout) {
	for _, p := range points {
		l := p.Runs[0].Run.Layout
		same := func(other result.Layout) bool { return bytes.Equal(topologyCSV(l), topologyCSV(other)) }
		if len(l.Classes) > 0 && len(all) < 4 && !slices.ContainsFunc(all, same) {
			all = append(all, l)
		}
	}
	return all
}

func (c *comparison) reasons() []*table.Table {
	t := &table.Table{Header: []string{"run", "link", "action", "reason", "packets"}, Labels: 4}
	for i, figures := range c.figures {
		for _, path := range slices.Sorted(maps.Keys(figures)) {
			if parts := strings.SplitN(path, ".", 4); parts[0] == "links" && (parts[2] == "marks" || parts[2] == "drops") {
				t.Add(c.labels[i], parts[1], strings.TrimSuffix(parts[2], "s"), parts[3], column{write: count}.cell(figures[path]))
			}
		}
	}
	return c.finish(t)
}

func (c *comparison) apparatus() []*table.Table {
	runs := &table.Table{Header: []string{"run", "engine", "data path", "version", "system", "started", "first seed"}, Labels: 6}
	rigs := table.New("run", "seed", "sources late (p99)", "links late (p99)", "longest stall", "slowest link", "lost outside the queues")
	clocks := &table.Table{Header: []string{"run", "box", "kernel", "clock ahead by", "give or take", "drift"}, Labels: 3}
	for i, p := range c.points {
		r := p.Runs[0]
		boxes := cmp.Or(r.Run.Rig, &result.Rig{}).Boxes
		for _, name := range slices.Sorted(maps.Keys(boxes)) {
			b := boxes[name]
			clocks.Add(c.labels[i], name, b.Kernel, table.Milliseconds(b.Offset), table.Milliseconds(b.Uncertainty), table.Milliseconds(b.Drift))
		}
		system := fmt.Sprintf("%s, %d CPUs", strings.TrimSpace(r.Run.System+" "+r.Run.Kernel), r.Run.CPUs)
		runs.Add(c.labels[i], r.Summary.Engine, r.Summary.Datapath, r.Run.Version, system, r.Run.Started.Format("2006-01-02 15:04 MST"), fmt.Sprint(r.Run.Seed))
		for _, r := range p.Runs {
			if rig := r.Run.Rig; rig != nil {
				slowest := slices.Min(slices.AppendSeq([]float64{1}, maps.Values(rig.LinkRate)))
				rigs.Add(c.labels[i], fmt.Sprint(r.Run.Seed), table.Milliseconds(rig.SendLate.P99), table.Milliseconds(rig.DelayLate.P99),
					table.Milliseconds(rig.Stall), table.Percent(slowest)+" of its rate", fmt.Sprint(rig.Lost))
			}
		}
	}
	return slices.Concat(c.finish(runs), c.finish(rigs), c.finish(clocks))
}

// finish drops a table that is empty, and the column of labels if there is one point.
func (c *comparison) finish(t *table.Table) []*table.Table {
	if len(t.Rows) == 0 {
		return nil
	}
	if len(c.points) == 1 {
		t.Header, t.Labels = t.Header[1:], t.Labels-1
		for i := range t.Rows {
			t.Rows[i] = t.Rows[i][1:]
		}
	}
	return []*table.Table{t}
}
