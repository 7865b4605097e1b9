package evaluate

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/gonum/stat"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

func schemeOf(p testbed.Point) string { return p.Settings[0].Value }

// link returns the one whose figures stand for the scenario.
func (s Scenario) link() string {
	if _, ok := s.Outcome.Points[0].Runs[0].Summary.Links["second"]; ok {
		return "second"
	}
	return "bottleneck"
}

func (s Scenario) linkFigure(name string) string { return result.Column("links", s.link(), name) }

func estimate(p testbed.Point, path string) result.Estimate {
	return p.Estimate(func(s testbed.Summary) float64 { return s.Figure(path) })
}

func cell(p testbed.Point, path string) string {
	if e := estimate(p, path); e.Runs > 0 {
		return report.Cell(path, e)
	}
	return "-"
}

// main returns a point for each scheme. Where round trips vary, it is that at which they are equal.
func (s Scenario) main() (points []testbed.Point) {
	for i, p := range s.Outcome.Points {
		if !s.testCase.roundTrips || secondRoundTrips[i%len(secondRoundTrips)] == roundTrip {
			points = append(points, p)
		}
	}
	return points
}

// overview has a row for each scenario, and a column for each scheme.
func (e *Evaluation) overview(title, figure string) *table.Table {
	t := table.New(title)
	for _, p := range e.Scenarios[0].main() {
		t.Header = append(t.Header, schemeOf(p))
	}
	for _, s := range e.Scenarios {
		row := []string{s.Name}
		for _, p := range s.main() {
			row = append(row, cell(p, s.linkFigure(figure)))
		}
		t.Add(row...)
	}
	return t
}

func (e *Evaluation) overviews() []*table.Table {
	all := []*table.Table{e.overview("mean wait", "queue_ms.mean"), e.overview("utilisation", "utilisation")}
	own := table.New(append([]string{"main figure"}, all[0].Header[1:]...)...)
	for _, s := range e.Scenarios {
		if shown := s.testCase.shown; shown != nil {
			row := []string{s.Name + ": " + headings.Replace(shown[0])}
			for _, p := range s.main() {
				row = append(row, cell(p, "traffic."+shown[0]))
			}
			own.Add(row...)
		}
	}
	return slices.DeleteFunc(append(all, own), func(t *table.Table) bool { return t.Rows == nil })
}

// lead has a sentence on each scheme.
func (e *Evaluation) lead() (sentences []string) {
	for i, p := range e.Scenarios[0].main() {
		var waits, used []float64
		for _, s := range e.Scenarios {
			waits, used = append(waits, estimate(s.main()[i], s.linkFigure("queue_ms.mean")).Mean), append(used, estimate(s.main()[i], s.linkFigure("utilisation")).Mean)
		}
		worst := slices.Index(waits, slices.Max(waits))
		sentences = append(sentences, fmt.Sprintf("%s: over the %d scenarios the median of the mean wait is %s, and that of the utilisation %s. The wait is longest in %s, at %s.",
			schemeOf(p), len(waits), table.Milliseconds(median(waits)), table.Percent(median(used)), e.Scenarios[max(worst, 0)].Name, table.Milliseconds(slices.Max(waits))))
	}
	return sentences
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return stat.Mean(sorted[(len(sorted)-1)/2:len(sorted)/2+1], nil)
}

func (e *Evaluation) method() string {
	text := fmt.Sprintf("The link has %s and a buffer of 100 ms, and the round trip is 100 ms. TCP has no ECN, unless a scenario says so. The engine is %s.", e.options.Rate.Rounded(), e.options.Engine)
	if e.options.Repeat > 1 {
		text += fmt.Sprintf(" Figures are means of %d seeds; ± gives the 95%% confidence interval.", e.options.Repeat)
	}
	if e.NotRun != nil {
		text += " Only the simulator can do " + strings.Join(e.NotRun, ", ") + "."
	}
	return text
}

func (e *Evaluation) warnings() (all []string) {
	for _, s := range e.Scenarios {
		for _, warning := range s.Outcome.Warnings() {
			all = append(all, s.Name+": "+warning)
		}
	}
	return all
}

// Print writes each scheme's wait, utilisation and main figure in each scenario.
func (e *Evaluation) Print(w io.Writer) {
	for _, warning := range e.warnings() {
		fmt.Fprintln(w, "warning:", warning)
	}
	for _, t := range e.overviews() {
		t.Write(w)
		fmt.Fprintln(w)
	}
	fmt.Fprintln(w, strings.ReplaceAll(e.method(), ". ", ".\n"))
}

// WritePDFs is as for a testbed.Outcome.
func (e *Evaluation) WritePDFs(dir string, width float64) error {
	return e.page().WritePDFs(dir, width)
}

// WriteLaTeX is as for a testbed.Outcome.
func (e *Evaluation) WriteLaTeX(dir string) error { return e.page().WriteLaTeX(dir) }

func (e *Evaluation) page() report.Page {
	page := report.Page{Title: "AQM schemes by RFC 7928", Warnings: e.warnings(), Intro: append(e.lead(), e.method())}
	page.Sections = []report.Section{
		{Title: "At a glance", Figures: e.glance()},
		{Title: "Overview", Note: "Wait and utilisation are the busiest link's, and where round trips vary they are for two of 100 ms.", Tables: e.overviews()},
	}
	for _, s := range e.Scenarios {
		section := report.Section{
			Title: fmt.Sprintf("%s (%s)", s.Name, s.Section), Note: s.testCase.about, Details: testbed.ReportPath(s.Name),
			Tables: []*table.Table{s.table()}, Figures: s.figures(),
		}
		if s.testCase.phases != nil {
			section.Tables = append(section.Tables, s.byPhase())
		}
		page.Sections = append(page.Sections, section)
	}
	return page
}

var headings = strings.NewReplacer(
	".goodput_bps", " goodput", ".transfer_ms.mean", " transfer", ".delay_ms.p99", " p99 delay", ".jitter_ms", " jitter", ".", " ",
)

func (s Scenario) table() *table.Table {
	t := table.New("scheme", "utilisation", "mean wait", "p99 wait", "dropped")
	paths := []string{s.linkFigure("utilisation"), s.linkFigure("queue_ms.mean"), s.linkFigure("queue_ms.p99"), s.linkFigure("dropped")}
	for _, figure := range s.testCase.shown {
		t.Header, paths = append(t.Header, headings.Replace(figure)), append(paths, "traffic."+figure)
	}
	for i, p := range s.Outcome.Points {
		row := []string{schemeOf(p)}
		if s.testCase.roundTrips {
			row[0] += fmt.Sprintf(", II at %d ms", secondRoundTrips[i%len(secondRoundTrips)].Milliseconds())
		}
		for _, path := range paths {
			row = append(row, cell(p, path))
		}
		t.Add(row...)
	}
	return t
}

// byPhase averages the samples of the first seed.
func (s Scenario) byPhase() *table.Table {
	t, phases := table.New("first seed"), s.testCase.phases
	for _, name := range phases {
		t.Header = append(t.Header, name+": utilisation", name+": wait")
	}
	for _, p := range s.Outcome.Points {
		series, row := p.Runs[0].Series, []string{schemeOf(p)}
		times := series.Values(result.Time)
		mean := func(number int, column string) float64 {
			values := series.Values("link", s.link(), column)
			for i, end := range times {
				if since := end - warmup.Seconds(); since <= 0 || int(math.Ceil(since/phase.Seconds())-1)%len(phases) != number {
					values[i] = math.NaN()
				}
			}
			return result.EstimateOf(values).Mean
		}
		for number := range phases {
			row = append(row, table.Percent(mean(number, "utilisation")), table.Milliseconds(mean(number, "queue_mean_ms")))
		}
		t.Add(row...)
	}
	return t
}
