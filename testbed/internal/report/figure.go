package report

import (
	"fmt"
	"math"
	"slices"

	"github.com/loadgate/loadgate/testbed/internal/result"
)

// Figure is a plot. Its axes begin at 0 unless they are logarithmic.
type Figure struct {
	// Name is that of its files.
	Name, Title, Caption string
	XLabel, YLabel       string
	Lines                []Line
	// Marks draws a symbol at every point, and Scatter nothing between them.
	Marks, Scatter bool
	// LogX suits values that span decades, and FreeX ones that lie far from 0.
	LogX, FreeX bool

	// kin, if it is a part of a larger figure, has the lines of all the parts, which share their axes.
	kin []Line
}

// Line is one series of a Figure. A NaN leaves a gap.
type Line struct {
	Label string
	// Scheme, if set, gives it its colour in place of the Label.
	Scheme     string
	X, Y       []float64
	XErr, YErr []float64 // half-widths; nil or NaN for none
	Runs       []float64 // how many each Y rests on; nil if that is not known
	// Guide makes it a thin grey line to judge the others by.
	Guide bool
}

// stretches returns the numbers of a line's points, in runs without gaps.
func (l Line) stretches(logX bool) (all [][]int) {
	gap := true
	for i := range min(len(l.X), len(l.Y)) {
		if math.IsNaN(l.X[i]) || math.IsNaN(l.Y[i]) || logX && l.X[i] <= 0 {
			gap = true
			continue
		}
		if gap {
			all, gap = append(all, nil), false
		}
		all[len(all)-1] = append(all[len(all)-1], i)
	}
	return all
}

func at(values []float64, i int) float64 {
	if i < len(values) {
		return values[i]
	}
	return math.NaN()
}

// CSV returns the figure's numbers, a row for each point.
func (f Figure) CSV() []byte {
	records := [][]string{{"series", f.XLabel, f.YLabel}}
	if f.Marks {
		records[0] = append(records[0], "x ci95", "y ci95", "runs")
	}
	for _, l := range f.Lines {
		for i := range min(len(l.X), len(l.Y)) {
			record := []string{l.Label, result.Cell(l.X[i]), result.Cell(l.Y[i])}
			if f.Marks {
				record = append(record, result.Cell(at(l.XErr, i)), result.Cell(at(l.YErr, i)), result.Cell(at(l.Runs, i)))
			}
			records = append(records, record)
		}
	}
	return result.EncodeCSV(records)
}

// Split spreads a figure with too many lines over several with the same axes, and drops an empty one.
func Split(f Figure) (parts []Figure) {
	guides := slices.DeleteFunc(slices.Clone(f.Lines), func(l Line) bool { return !l.Guide })
	lines := slices.DeleteFunc(slices.Clone(f.Lines), func(l Line) bool { return l.Guide || len(l.stretches(false)) == 0 })
	n := (len(lines) + MaxLines - 1) / MaxLines
	for chunk := range slices.Chunk(lines, max((len(lines)+n-1)/max(n, 1), 1)) {
		part := f
		part.Lines = slices.Concat(chunk, guides)
		if n > 1 {
			part.Name, part.Title = fmt.Sprintf("%s-%d", f.Name, len(parts)+1), fmt.Sprintf("%s (%d of %d)", f.Title, len(parts)+1, n)
		}
		parts = append(parts, part)
	}
	return shareAxes(parts)
}

func shareAxes(parts []Figure) []Figure {
	var lines []Line
	for _, part := range parts {
		lines = append(lines, part.Lines...)
	}
	for i := range parts {
		parts[i].kin = lines
	}
	return parts
}

// LogIfWide keeps the smallest median from being squeezed against the axis.
func LogIfWide(parts []Figure) []Figure {
	smallest, largest := math.Inf(1), 0.0
	for _, f := range parts {
		for _, l := range f.Lines {
			if n := len(l.X); n > 0 && l.X[n/2] > 0 {
				smallest, largest = min(smallest, l.X[n/2]), max(largest, l.X[n-1])
			}
		}
	}
	for i := range parts {
		parts[i].LogX = largest > 20*smallest
	}
	return parts
}
