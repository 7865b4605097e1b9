package report

import (
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/units"
)

// column is a figure of the summary, by its JSON path, and the way to write it.
type column struct {
	header, path string
	write        func(float64) string
}

func count(n float64) string {
	if n == math.Trunc(n) {
		return fmt.Sprintf("%.0f", n)
	}
	return fmt.Sprintf("%.1f", n)
}

func index(x float64) string { return fmt.Sprintf("%.3f", x) }

func rate(bps float64) string { return units.Rate(bps).Rounded() }

var (
	trafficColumns = []column{
		{"offered", "offered", count}, {"admitted", "admitted", count}, {"unanswered", "unanswered", count}, {"blocking", "blocking", table.Percent},
		{"terminated", "terminated", count}, {"loss", "loss", table.Percent}, {"goodput", "goodput_bps", rate},
		{"delay", "delay_ms.mean", table.Milliseconds}, {"p99", "delay_ms.p99", table.Milliseconds},
	}
	transferColumns = []column{
		{"transfers", "transfers", count}, {"time", "transfer_ms.mean", table.Milliseconds}, {"p99", "transfer_ms.p99", table.Milliseconds},
	}
	flowColumns  = []column{{"fairness", "fairness", index}, {"jitter", "jitter_ms", table.Milliseconds}, {"round trip", "rtt_ms", table.Milliseconds}}
	probeColumns = []column{
		{"probes", "probe_bps", rate}, {"redundancy", "redundancy", table.Percent}, {"recovered", "recovered", count}, {"missed target", "missed_target", table.Percent},
	}
	linkColumns = []column{
		{"utilisation", "utilisation", table.Percent}, {"reserved", "reserved_load", table.Percent},
		{"marked", "marked", table.Percent}, {"dropped", "dropped", table.Percent},
		{"queue", "queue_ms.mean", table.Milliseconds}, {"p99", "queue_ms.p99", table.Milliseconds}, {"max", "queue_ms.max", table.Milliseconds},
	}
)

// cell writes "7.99 ±0.02 Mbit/s": the interval in the digits and unit of the mean.
func (c column) cell(e result.Estimate) string {
	text := c.write(e.Mean)
	if e.CI95 > 0 && !strings.ContainsAny(text, ". %") {
		text += ".0" // a count that happens to be whole
	}
	end := strings.IndexFunc(text+" ", func(r rune) bool { return r != '.' && (r < '0' || r > '9') })
	var shown float64
	if _, err := fmt.Sscan(text[:end], &shown); err != nil || shown == 0 || !(e.CI95 > 0) {
		return text
	}
	unit := math.Pow(10, math.Round(math.Log10(shown/e.Mean)))
	_, decimals, _ := strings.Cut(text[:end], ".")
	return fmt.Sprintf("%s ±%.*f%s", text[:end], len(decimals), e.CI95*unit, text[end:])
}

// Cell writes a mean with its interval, in the unit that suits the figure at a path of the summary.
func Cell(path string, e result.Estimate) string {
	for _, c := range slices.Concat(trafficColumns, transferColumns, flowColumns, linkColumns) {
		if strings.HasSuffix(path, "."+c.path) {
			return c.cell(e)
		}
	}
	return column{write: index}.cell(e)
}

// Tables returns the summary of traffic and of links, with a row for each point.
func Tables(points []result.Point) []*table.Table {
	figures := make([]map[string]result.Estimate, len(points))
	for i, p := range points {
		figures[i] = p.Figures()
	}
	labels := Labels(points)
	build := func(title, section string, names []string, columns []column) *table.Table {
		columns = slices.DeleteFunc(slices.Clone(columns), func(c column) bool { return rare[c.path] && allZero(figures, c.path) })
		t := table.New(title)
		if len(points) > 1 {
			t.Header, t.Labels = append(t.Header, "run"), 2
		}
		for _, c := range columns {
			t.Header = append(t.Header, c.header)
		}
		if section == "links" {
			t.Header = append(t.Header, "scheme")
		}
		for _, name := range names {
			for i := range points {
				row := []string{name, labels[i]}[:t.Labels]
				cells, present := cellsOf(columns, figures[i], len(points[i].Runs), section, name)
				if section == "links" {
					cells = append(cells, schemeOf(points[i], name))
				}
				if present {
					t.Add(append(row, cells...)...)
				}
			}
		}
		return t
	}
	return slices.DeleteFunc([]*table.Table{
		build("traffic", "traffic", classNames(points), trafficColumns),
		build("TCP", "traffic", classNames(points), transferColumns),
		build("flows", "traffic", classNames(points), flowColumns),
		build("probing", "traffic", classNames(points), probeColumns),
		build("link", "links", linkNames(points), linkColumns),
	}, func(t *table.Table) bool { return len(t.Rows) == 0 })
}

// rare figures get a column only when they are not 0.
var rare = map[string]bool{"unanswered": true, "terminated": true}

func allZero(figures []map[string]result.Estimate, name string) bool {
	for _, point := range figures {
		for path, e := range point {
			if e.Mean != 0 && strings.HasSuffix(path, "."+name) {
				return false
			}
		}
	}
	return true
}

// cellsOf reports whether the point has any of the columns.
func cellsOf(columns []column, figures map[string]result.Estimate, runs int, section, name string) (cells []string, present bool) {
	for _, c := range columns {
		switch e, ok := figures[result.Column(section, name, c.path)]; {
		case !ok:
			cells = append(cells, "-")
		case e.Runs < runs:
			cells = append(cells, fmt.Sprintf("%s (n=%d)", c.cell(e), e.Runs))
		default:
			cells = append(cells, c.cell(e))
		}
	}
	return cells, slices.ContainsFunc(cells, func(cell string) bool { return cell != "-" })
}

func classNames(points []result.Point) []string {
	return namesIn(points, func(s result.Summary) map[string]result.Traffic { return s.Traffic })
}

func linkNames(points []result.Point) []string {
	return namesIn(points, func(s result.Summary) map[string]result.Link { return s.Links })
}

func namesIn[T any](points []result.Point, section func(result.Summary) map[string]T) []string {
	all := map[string]T{}
	for _, p := range points {
		maps.Copy(all, section(p.Runs[0].Summary))
	}
	return slices.Sorted(maps.Keys(all))
}

// Warnings returns all that a reader must know before trusting the figures.
// A warning that every point has is given once.
func Warnings(points []result.Point) (all []string) {
	own := make([][]string, len(points))
	for i, p := range points {
		for _, r := range p.Runs {
			if s := r.Summary; s.Partial {
				own[i] = append(own[i], fmt.Sprintf("the run was stopped early; its figures cover %g s to %g s", s.From, s.To))
			}
		}
		own[i] = append(own[i], p.Warnings()...)
	}
	for i, label := range Labels(points) {
		for _, warning := range own[i] {
			switch {
			case slices.ContainsFunc(own, func(others []string) bool { return !slices.Contains(others, warning) }):
				all = append(all, label+": "+warning)
			case i == 0:
				all = append(all, warning)
			}
		}
	}
	return all
}

// Print writes the warnings and the tables.
func Print(w io.Writer, points []result.Point) {
	warnings := Warnings(points)
	for _, warning := range warnings {
		fmt.Fprintln(w, "warning:", warning)
	}
	for i, t := range Tables(points) {
		if i > 0 || len(warnings) > 0 {
			fmt.Fprintln(w)
		}
		t.Write(w)
	}
	if note := intervalNote(points); note != "" {
		fmt.Fprintf(w, "\n%s\n", note)
	}
}

func intervalNote(points []result.Point) string {
	fewest, most := math.MaxInt, 0
	for _, p := range points {
		fewest, most = min(fewest, len(p.Runs)), max(most, len(p.Runs))
	}
	runs := fmt.Sprint(most)
	switch {
	case most == 1:
		return ""
	case fewest < most:
		runs = fmt.Sprintf("%d to %d", fewest, most)
	}
	note := "Means of " + runs + " runs with different seeds; ± gives the 95% confidence interval."
	if slices.ContainsFunc(points, hasThinMeans) {
		note += " Where only some runs have data, n says how many."
	}
	return note
}

func hasThinMeans(p result.Point) bool {
	return len(p.Summary().RestsOn) > 0
}
