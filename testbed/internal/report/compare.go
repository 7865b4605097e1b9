package report

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/loadgate/loadgate/testbed/internal/result"
)

// comparison draws points side by side.
type comparison struct {
	points  []result.Point
	labels  []string
	figures []map[string]result.Estimate
	axis    axis // its key is empty if nothing swept is a quantity
}

func newComparison(points []result.Point) *comparison {
	c := &comparison{points: points, labels: Labels(points)}
	for _, p := range points {
		c.figures = append(c.figures, p.Figures())
	}
	c.axis, _ = sweptAxis(points)
	return c
}

// coordinate gives a point's place along one axis.
type coordinate func(point int) result.Estimate

func (c *comparison) figure(factor float64, path ...string) coordinate {
	return func(i int) result.Estimate {
		e, ok := c.figures[i][result.Column(path...)]
		if !ok {
			return result.Estimate{Mean: math.NaN(), CI95: math.NaN()}
		}
		return result.Estimate{Mean: result.Round(e.Mean * factor), CI95: result.Round(e.CI95 * factor), Runs: e.Runs}
	}
}

func (c *comparison) swept(i int) result.Estimate {
	return result.Estimate{Mean: c.axis.values[i], CI95: math.NaN()}
}

// curves joins the points that differ only along the swept axis.
func (c *comparison) curves(x, y coordinate) (lines []Line) {
	order := make([]int, len(c.points))
	for i := range order {
		order[i] = i
	}
	for _, i := range order {
		label := cmp.Or(labelWithout(c.points[i], c.axis.key), "mean")
		if !slices.ContainsFunc(lines, func(l Line) bool { return l.Label == label }) {
			lines = append(lines, Line{Label: label})
		}
	}
	if c.axis.key != "" {
		slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(c.axis.values[a], c.axis.values[b]) })
	}
	for _, i := range order {
		label := cmp.Or(labelWithout(c.points[i], c.axis.key), "mean")
		l := &lines[slices.IndexFunc(lines, func(l Line) bool { return l.Label == label })]
		l.X, l.XErr = append(l.X, x(i).Mean), append(l.XErr, x(i).CI95)
		l.Y, l.YErr = append(l.Y, y(i).Mean), append(l.YErr, y(i).CI95)
		l.Runs = append(l.Runs, float64(y(i).Runs))
	}
	return lines
}

// classes returns each class once.
func (c *comparison) classes() (all []result.Class) {
	for _, p := range c.points {
		for _, class := range p.Runs[0].Run.Layout.Classes {
			if !slices.ContainsFunc(all, func(o result.Class) bool { return o.Name == class.Name }) {
				all = append(all, class)
			}
		}
	}
	return all
}

// busiest returns the link on a class's way with the highest utilisation.
func (c *comparison) busiest(class result.Class) string {
	utilisation := func(link string) (sum float64) {
		for _, figures := range c.figures {
			sum += figures[result.Column("links", link, "utilisation")].Mean
		}
		return sum
	}
	return slices.MaxFunc(class.Links, func(a, b string) int { return cmp.Compare(utilisation(a), utilisation(b)) })
}

// tradeOffs returns delay against utilisation, and the main figures along the swept axis.
func (c *comparison) tradeOffs() (figures []Figure) {
	add := func(name, title, xLabel, yLabel string, x, y coordinate) {
		figures = append(figures, split(Figure{
			Name: name, Title: title, XLabel: xLabel, YLabel: yLabel, Lines: c.curves(x, y), Marks: true, FreeX: true,
		})...)
	}
	for _, class := range c.classes() {
		name := class.Name
		if len(class.Links) > 0 {
			link, delay := c.busiest(class), c.figure(1, "traffic", name, "delay_ms", "mean")
			total, reserved := c.figure(100, "links", link, "utilisation"), c.figure(100, "links", link, "reserved_load")
			add(name+"-delay-utilisation", "Delay of "+name+" against utilisation", "utilisation of "+link+" (%)", "mean one-way delay (ms)", total, delay)
			if class.Asks() && c.differ(total, reserved) {
				add(name+"-delay-reserved", "Delay of "+name+" against reserved load", "reserved load on "+link+" (%)", "mean one-way delay (ms)", reserved, delay)
			}
			add(name+"-loss-utilisation", "Loss of "+name+" against utilisation", "utilisation of "+link+" (%)", "packets lost (%)", total, c.figure(100, "traffic", name, "loss"))
		}
		if c.axis.key != "" && class.Asks() {
			add(name+"-blocking", "Blocking of "+name, c.axis.label, "requests blocked (%)", c.swept, c.figure(100, "traffic", name, "blocking"))
		}
	}
	for _, link := range linkNames(c.points) {
		if c.axis.key != "" {
			add(link+"-reserved", "Reserved load on "+link, c.axis.label, loadAxis, c.swept, c.figure(100, "links", link, "reserved_load"))
		}
	}
	return figures
}

// differ reports whether two percentages are more than 1 apart anywhere.
func (c *comparison) differ(a, b coordinate) bool {
	for i := range c.points {
		if math.Abs(a(i).Mean-b(i).Mean) > 1 {
			return true
		}
	}
	return false
}

// perPoint gives a figure a line for each point. If those are too many, each
// value of the swept axis gets its own figure, in which the colours recur.
func (c *comparison) perPoint(frame Figure, lineOf func(result.Point) Line) (figures []Figure) {
	apart := len(c.points) > MaxLines && c.axis.key != "" && labelWithout(c.points[0], c.axis.key) != ""
	var groups []Figure
	for i, p := range c.points {
		f, line := frame, lineOf(p)
		line.Label = c.labels[i]
		if apart {
			line.Label = labelWithout(p, c.axis.key)
			f.Name, f.Title = fmt.Sprintf("%s-%g", f.Name, c.axis.values[i]), fmt.Sprintf("%s, %s %g", f.Title, c.axis.label, c.axis.values[i])
		}
		at := slices.IndexFunc(groups, func(g Figure) bool { return g.Name == f.Name })
		if at < 0 {
			at, groups = len(groups), append(groups, f)
		}
		groups[at].Lines = append(groups[at].Lines, line)
	}
	for _, f := range groups {
		figures = append(figures, split(f)...)
	}
	return figures
}

// overTime returns a figure for each quantity, with a line for each point's first run.
func (c *comparison) overTime() (figures []Figure) {
	add := func(name, title, yLabel string, factor float64, column ...string) {
		figures = append(figures, c.perPoint(Figure{Name: name, Title: title, XLabel: timeAxis, YLabel: yLabel}, func(p result.Point) Line {
			return timeLine(p.Runs[0], "", factor, column...)
		})...)
	}
	for _, class := range c.classes() {
		if class.Asks() {
			add(class.Name+"-sessions", "Sessions of "+class.Name, "flows running", 1, "traffic", class.Name, "sessions")
		}
	}
	for _, link := range linkNames(c.points) {
		add(link+"-load", "Reserved load on "+link, loadAxis, 100, "link", link, "reserved_load")
		add(link+"-marks", "Marks on "+link, "reserved packets marked (%)", 100, "link", link, "marked")
		add(link+"-queue", "Queue on "+link, "mean wait in the queue (ms)", 1, "link", link, "queue_mean_ms")
	}
	return figures
}

// delayDistributions has a line for each class of one point, or a figure for each class of several.
func (c *comparison) delayDistributions() (figures []Figure) {
	frame := func(name, title string) Figure {
		return Figure{Name: name, Title: title, XLabel: "one-way delay (ms)", YLabel: "packets with at most this delay (%)"}
	}
	together := frame("delay", "Distribution of delay")
	for _, class := range c.classes() {
		line := func(p result.Point) Line { return delayLine(p, class.Name) }
		for _, f := range c.perPoint(frame(class.Name+"-delay", "Distribution of the delay of "+class.Name), line) {
			figures = append(figures, logIfWide(f))
		}
		together.Lines = append(together.Lines, line(c.points[0]))
	}
	if len(c.points) == 1 {
		return split(logIfWide(together))
	}
	return figures
}

func delayLine(p result.Point, class string) Line {
	delays := p.Runs[0].Delays
	line := Line{Label: class, X: delays.Values("traffic", class, "delay_ms"), Y: delays.Values(result.Quantile)}
	for i := range line.Y {
		line.Y[i] = result.Round(100 * line.Y[i])
	}
	return line
}

// logIfWide keeps the smallest median from being squeezed against the axis.
func logIfWide(f Figure) Figure {
	smallest, largest := math.Inf(1), 0.0
	for _, l := range f.Lines {
		if n := len(l.X); n > 0 && l.X[n/2] > 0 {
			smallest, largest = min(smallest, l.X[n/2]), max(largest, l.X[n-1])
		}
	}
	f.LogX = largest > 20*smallest
	return f
}
