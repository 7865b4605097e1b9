package report

import (
	"bytes"
	"fmt"
	"image/color"
	"math"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"github.com/loadgate/loadgate/testbed/internal/result"
)

// Figure is a plot. Its axes begin at 0 unless they are logarithmic.
type Figure struct {
	// Name is that of its files.
	Name, Title, Caption string
	XLabel, YLabel       string
	Lines                []Line
	// Marks draws a symbol at every point.
	Marks bool
	// LogX suits values that span decades, and FreeX ones that lie far from 0.
	LogX, FreeX bool
}

// Line is one series of a Figure. A NaN leaves a gap.
type Line struct {
	Label      string
	X, Y       []float64
	XErr, YErr []float64 // half-widths; nil or NaN for none
	Runs       []float64 // how many each Y rests on; nil if that is not known
	// Guide makes it a thin grey line to judge the others by.
	Guide bool
}

// MaxLines is how many lines one figure can tell apart.
const MaxLines = 7

// The palette of Okabe and Ito, without its yellow. Dashes and symbols repeat
// the distinction, for print and for every kind of colour vision.
var (
	colours = [MaxLines]color.RGBA{
		{0x00, 0x72, 0xb2, 0xff}, {0xd5, 0x5e, 0x00, 0xff}, {0x00, 0x9e, 0x73, 0xff}, {0x00, 0x00, 0x00, 0xff},
		{0xcc, 0x79, 0xa7, 0xff}, {0xe6, 0x9f, 0x00, 0xff}, {0x56, 0xb4, 0xe9, 0xff},
	}
	dashes  = [MaxLines][]vg.Length{nil, {6, 2}, {2, 1.5}, {7, 2, 1.5, 2}, {10, 3}, {4, 4}, {1, 3}}
	symbols = [MaxLines]draw.GlyphDrawer{
		draw.CircleGlyph{}, draw.BoxGlyph{}, draw.PyramidGlyph{}, draw.CrossGlyph{},
		draw.RingGlyph{}, draw.SquareGlyph{}, draw.TriangleGlyph{},
	}
)

const width, plotHeight vg.Length = 440, 215

func sans(size vg.Length) font.Font {
	return font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}
}

// SVG draws the figure, with its legend below.
func (f Figure) SVG() ([]byte, error) {
	p := f.frame()
	var entries []legendEntry
	style := 0
	for _, line := range f.Lines {
		entries = append(entries, f.add(p, line, style%MaxLines))
		if !line.Guide {
			style++
		}
	}
	f.fitAxes(p)

	legendHeight := layOut(entries, p)
	canvas := vgsvg.New(width, plotHeight+legendHeight)
	area := draw.New(canvas)
	area.FillPolygon(color.White, []vg.Point{area.Min, {X: area.Max.X}, area.Max, {Y: area.Max.Y}})
	p.Draw(draw.Crop(area, 2, -10, legendHeight, -4))
	for _, e := range entries {
		e.draw(area, p, legendHeight)
	}
	var out bytes.Buffer
	_, err := canvas.WriteTo(&out)
	// Arial has the same widths, for machines without Liberation.
	return bytes.ReplaceAll(out.Bytes(), []byte("font-family:Liberation Sans"), []byte("font-family:Liberation Sans,Arial,sans-serif")), err
}

func (f Figure) frame() *plot.Plot {
	p := plot.New()
	p.Title.Text, p.Title.TextStyle.Font, p.Title.Padding = f.Title, sans(12), 6
	p.X.Label.Text, p.Y.Label.Text = f.XLabel, f.YLabel
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Label.TextStyle.Font, axis.Tick.Label.Font, axis.Padding = sans(10), sans(9), 0
		axis.Label.Padding, axis.Tick.Length, axis.Tick.Marker = 3, 4, plot.TickerFunc(roundTicks)
	}
	p.Legend.TextStyle.Font, p.Legend.TextStyle.YAlign = sans(10), draw.YCenter
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{0xe4}, color.Gray{0xe4}
	p.Add(grid)
	return p
}

func (f Figure) add(p *plot.Plot, line Line, style int) legendEntry {
	stroke := draw.LineStyle{Color: colours[style], Width: 1.3, Dashes: dashes[style]}
	if line.Guide {
		stroke = draw.LineStyle{Color: color.Gray{0x70}, Width: 0.8, Dashes: []vg.Length{3, 3}}
	}
	glyph := draw.GlyphStyle{Color: stroke.Color, Radius: 3.2, Shape: symbols[style]}
	entry := legendEntry{label: line.Label}
	stretches := line.stretches(f.LogX)
	if !f.Marks || slices.ContainsFunc(stretches, func(s stretch) bool { return len(s.XYs) > 1 }) {
		entry.samples = append(entry.samples, &plotter.Line{LineStyle: stroke})
	}
	marked := f.Marks && !line.Guide
	if marked {
		entry.samples = append(entry.samples, &plotter.Scatter{GlyphStyle: glyph})
	}
	for _, s := range stretches {
		p.Add(&plotter.Line{XYs: s.XYs, LineStyle: stroke})
		if !marked {
			continue
		}
		bar := draw.LineStyle{Color: stroke.Color, Width: 0.7}
		p.Add(&plotter.Scatter{XYs: s.XYs, GlyphStyle: glyph},
			&plotter.XErrorBars{XYs: s.XYs, XErrors: s.xErrors, LineStyle: bar},
			&plotter.YErrorBars{XYs: s.XYs, YErrors: s.yErrors, LineStyle: bar})
	}
	return entry
}

// stretch is a part of a line without gaps.
type stretch struct {
	plotter.XYs
	xErrors plotter.XErrors
	yErrors plotter.YErrors
}

func (l Line) stretches(logX bool) (all []stretch) {
	gap := true
	for i := range min(len(l.X), len(l.Y)) {
		if math.IsNaN(l.X[i]) || math.IsNaN(l.Y[i]) || logX && l.X[i] <= 0 {
			gap = true
			continue
		}
		if gap {
			all, gap = append(all, stretch{}), false
		}
		s := &all[len(all)-1]
		s.XYs = append(s.XYs, plotter.XY{X: l.X[i], Y: l.Y[i]})
		s.xErrors, s.yErrors = append(s.xErrors, bar(l.XErr, i)), append(s.yErrors, bar(l.YErr, i))
	}
	return all
}

func bar(errs []float64, i int) (b struct{ Low, High float64 }) {
	if e := at(errs, i); !math.IsNaN(e) {
		b.Low, b.High = e, e
	}
	return b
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

// split spreads a figure with too many lines over several, and drops an empty one.
func split(f Figure) (parts []Figure) {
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
	return parts
}
