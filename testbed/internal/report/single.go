package report

import (
	"slices"
	"strings"

	"github.com/loadgate/loadgate/testbed/internal/result"
)

const (
	timeAxis = "time (s)"
	loadAxis = "load (% of the link's rate)"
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

// overTime returns the figures of one run.
func overTime(r *result.Result) (figures []Figure) {
	sessions := Figure{Name: "sessions", Title: "Sessions", XLabel: timeAxis, YLabel: "flows running"}
	goodput := Figure{Name: "goodput", Title: "Goodput", XLabel: timeAxis, YLabel: "received (Mbit/s)"}
	for _, class := range r.Run.Layout.Classes {
		sessions.Lines = append(sessions.Lines, timeLine(r, class.Name, 1, "traffic", class.Name, "sessions"))
		goodput.Lines = append(goodput.Lines, timeLine(r, class.Name, 1e-6, "traffic", class.Name, "goodput_bps"))
	}
	figures = slices.Concat(split(sessions), split(goodput), split(estimates(r)))
	for _, name := range linkNames([]result.Point{{Runs: []*result.Result{r}}}) {
		figures = append(figures, linkOverTime(r, name)...)
	}
	return figures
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
