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
	// schemes has that of each point, if they differ in it.
	schemes []string
	// These are the largest classes and the busiest links, which get figures. The note says if there are more.
	classes []result.Class
	links   []string
	note    string
}

// Each class and link has figures of its own, so a report draws only this many.
const maxClasses, maxLinks = MaxLines, 6

func newComparison(points []result.Point) *comparison {
	c := &comparison{points: points, labels: Labels(points), schemes: distinctSchemes(points), links: linkNames(points)}
	seen := map[string]bool{}
	for _, p := range points {
		c.figures = append(c.figures, p.Figures())
		for _, class := range p.Runs[0].Run.Layout.Classes {
			if !seen[class.Name] {
				seen[class.Name], c.classes = true, append(c.classes, class)
			}
		}
	}
	c.axis, _ = sweptAxis(points)
	slices.SortStableFunc(c.links, func(a, b string) int {
		return cmp.Compare(c.sum("links", b, "utilisation"), c.sum("links", a, "utilisation"))
	})
	slices.SortStableFunc(c.classes, func(a, b result.Class) int {
		return cmp.Compare(c.sum("traffic", b.Name, "goodput_bps"), c.sum("traffic", a.Name, "goodput_bps"))
	})
	if len(c.classes) > maxClasses {
		c.note, c.classes = fmt.Sprintf("The plots have the %d largest of %d classes. ", maxClasses, len(c.classes)), c.classes[:maxClasses]
	}
	if len(c.links) > maxLinks {
		c.note, c.links = c.note+fmt.Sprintf("The plots have the %d busiest of %d links. ", maxLinks, len(c.links)), c.links[:maxLinks]
	}
	return c
}

// sum adds up a figure's means over the points.
func (c *comparison) sum(path ...string) (sum float64) {
	for _, figures := range c.figures {
		sum += figures[result.Column(path...)].Mean
	}
	return sum
}

// isTCP goes by the figures for a result of the first release, which did not say.
func (c *comparison) isTCP(class result.Class) bool {
	return class.Congestion != "" || c.sum("traffic", class.Name, "goodput_bps") > 0 && c.sum("traffic", class.Name, "delay_ms", "mean") == 0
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
			lines = append(lines, Line{Label: label, Scheme: c.schemes[i]})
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

// busiest returns the link on a class's way with the highest utilisation.
func (c *comparison) busiest(class result.Class) string {
	return slices.MaxFunc(class.Links, func(a, b string) int {
		return cmp.Compare(c.sum("links", a, "utilisation"), c.sum("links", b, "utilisation"))
	})
}

// tradeOffs returns goodput or utilisation against delay, and the main figures along the swept axis.
func (c *comparison) tradeOffs() (figures []Figure) {
	add := func(name, title, xLabel, yLabel string, x, y coordinate) {
		figures = append(figures, Split(Figure{
			Name: name, Title: title, XLabel: xLabel, YLabel: yLabel, Lines: c.curves(x, y), Marks: true, FreeX: true,
		})...)
	}
	for _, class := range c.classes {
		name := class.Name
		if len(class.Links) > 0 && c.isTCP(class) {
			link := c.busiest(class)
			add(name+"-goodput-queue", "Goodput of "+name+" against queueing delay", "mean wait in the queue of "+link+" (ms)", goodputAxis,
				c.figure(1, "links", link, "queue_ms", "mean"), c.figure(1e-6, "traffic", name, "goodput_bps"))
		} else if len(class.Links) > 0 {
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
	for _, link := range c.links {
		if c.axis.key != "" && c.sum("links", link, "reserved_load") > 0 {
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
		line.Label, line.Scheme = c.labels[i], c.schemes[i]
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
		figures = append(figures, Split(f)...)
	}
	return shareAxes(figures)
}

// overTime returns a figure for each quantity, with a line for each point's first run.
func (c *comparison) overTime() (figures []Figure) {
	add := func(name, title, yLabel string, factor float64, column ...string) {
		figures = append(figures, c.perPoint(Figure{Name: name, Title: title, XLabel: timeAxis, YLabel: yLabel}, func(p result.Point) Line {
			return timeLine(p.Runs[0], "", factor, column...)
		})...)
	}
	for _, class := range c.classes {
		add(class.Name+"-rtt", "Round trip of "+class.Name, roundTripAxis, 1, "traffic", class.Name, "rtt_ms")
		add(class.Name+"-window", "Window of "+class.Name, windowAxis, 1, "traffic", class.Name, "window")
		if class.Asks() {
			add(class.Name+"-sessions", "Sessions of "+class.Name, "flows running", 1, "traffic", class.Name, "sessions")
		}
	}
	for _, link := range c.links {
		if c.sum("links", link, "reserved_load") > 0 {
			add(link+"-load", "Reserved load on "+link, loadAxis, 100, "link", link, "reserved_load")
			add(link+"-marks", "Marks on "+link, "reserved packets marked (%)", 100, "link", link, "marked")
		}
		add(link+"-queue", "Queue on "+link, "mean wait in the queue (ms)", 1, "link", link, "queue_mean_ms")
	}
	return figures
}
