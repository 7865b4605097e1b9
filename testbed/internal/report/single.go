package report

import (
	"fmt"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/testbed/internal/result"
)

const (
	timeAxis      = "time (s)"
	goodputAxis   = "goodput (Mbit/s)"
	roundTripAxis = "mean round trip (ms)"
	windowAxis    = "mean window (segments)"
	loadAxis      = "load (% of the link's rate)"
)

// timeLine returns a column of the series, multiplied by a factor.
func timeLine(r *result.Result, label string, factor float64, column ...string) Line {
	line := Line{Label: label, X: r.Series.Values(result.Time), Y: r.Series.Values(column...)}
	for i := range line.Y {
		line.Y[i] = result.Round(line.Y[i] * factor)
	}
	return line
}

func thresholdLine(r *result.Result) []Line {
	if t := 100 * r.Run.Layout.Threshold; t > 0 {
		return []Line{{Label: "admission threshold", X: []float64{0, r.Summary.To}, Y: []float64{t, t}, Guide: true}}
	}
	return nil
}

// oneRun returns the figures of a single point: those that suit its traffic best, and the others over time.
func (c *comparison) oneRun() (main, others []Figure) {
	r := c.points[0].Runs[0]
	byClass := func(name, title, yLabel string, factor float64, column string) []Figure {
		f := Figure{Name: name, Title: title, XLabel: timeAxis, YLabel: yLabel}
		for _, class := range c.classes {
			f.Lines = append(f.Lines, timeLine(r, class.Name, factor, "traffic", class.Name, column))
		}
		return Split(f)
	}
	others = slices.Concat(
		byClass("sessions", "Sessions", "flows running", 1, "sessions"), byClass("goodput", "Goodput", "received (Mbit/s)", 1e-6, "goodput_bps"),
		byClass("rtt", "TCP's round trip", roundTripAxis, 1, "rtt_ms"), byClass("window", "TCP's window", windowAxis, 1, "window"), Split(estimates(r)),
	)
	for i, name := range c.links {
		figures := linkOverTime(r, name)
		if i == 0 && slices.ContainsFunc(c.classes, result.Class.Asks) {
			main, figures = figures[:1:1], figures[1:]
		}
		others = append(others, figures...)
	}
	return slices.Concat(main, Split(c.goodputAgainstQueue(r))), others
}

// goodputAgainstQueue has a point for each sample after the warm-up, or for a hundred of them.
func (c *comparison) goodputAgainstQueue(r *result.Result) Figure {
	f := Figure{
		Name: "goodput-queue", Title: "Goodput against queueing delay", XLabel: "mean wait in the busiest queue on its way (ms)", YLabel: goodputAxis,
		Caption: "Each point is one sample after the warm-up.", Scatter: true, FreeX: true,
	}
	for _, class := range c.classes {
		if !c.isTCP(class) || len(class.Links) == 0 {
			continue
		}
		goodput, line := timeLine(r, "", 1e-6, "traffic", class.Name, "goodput_bps"), Line{Label: class.Name}
		waits := r.Series.Values("link", c.busiest(class), "queue_mean_ms")
		for i := 0; i < min(len(waits), len(goodput.Y)); i += len(waits)/100 + 1 {
			if goodput.X[i] > r.Summary.From {
				line.X, line.Y = append(line.X, waits[i]), append(line.Y, goodput.Y[i])
			}
		}
		f.Lines = append(f.Lines, line)
	}
	return f
}

func estimates(r *result.Result) Figure {
	f := Figure{
		Name: "estimate", Title: "Load as the ingress estimates it", XLabel: timeAxis, YLabel: "estimated load (%)",
		Caption: "Worked out from the marks that the egress reports. Requests are refused while it is above the threshold.",
	}
	switch r.Run.Layout.Admission {
	case "marks":
		f.Title, f.YLabel = "Marks as the ingress hears of them", "packets marked (%)"
	case "cl", "sm":
		f.Title, f.YLabel = "Congestion level as the ingress hears of it", "congestion level (%)"
	}
	for _, column := range r.Series.Columns {
		if parts := strings.Split(column, "."); parts[0] == "path" && len(parts) == 4 && parts[3] == "estimate" {
			f.Lines = append(f.Lines, timeLine(r, parts[1]+" to "+parts[2], 100, column))
		}
	}
	if len(f.Lines) > 2*MaxLines {
		f.Caption, f.Lines = fmt.Sprintf("%s These are the first %d of %d paths.", f.Caption, MaxLines, len(f.Lines)), f.Lines[:MaxLines]
	}
	if len(f.Lines) > 0 {
		f.Lines = append(f.Lines, thresholdLine(r)...)
	}
	return f
}

func linkOverTime(r *result.Result, name string) []Figure {
	line := func(label string, factor float64, column string) Line {
		return timeLine(r, label, factor, "link", name, column)
	}
	load := Figure{
		Name: name + "-load", Title: "Load on " + name, XLabel: timeAxis, YLabel: loadAxis,
		Caption: "Reserved traffic is that which carries ECT. All the rest is background.",
		Lines:   []Line{line("reserved", 100, "reserved_load"), line("background", 100, "background_load")},
	}
	if r.Run.Layout.Admission == "load" {
		load.Lines = append(load.Lines, thresholdLine(r)...)
	}
	return []Figure{load, {
		Name: name + "-marks", Title: "Marks and drops on " + name, XLabel: timeAxis, YLabel: "packets (%)",
		Lines: []Line{line("marked, of reserved packets", 100, "marked"), line("dropped, of all packets", 100, "dropped")},
	}, {
		Name: name + "-queue", Title: "Queue on " + name, XLabel: timeAxis, YLabel: "wait in the queue (ms)",
		Lines: []Line{line("mean", 1, "queue_mean_ms"), line("longest", 1, "queue_max_ms")},
	}}
}
