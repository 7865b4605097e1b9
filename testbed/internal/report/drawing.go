package report

import (
	"bytes"
	"image/color"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgpdf"
	"gonum.org/v1/plot/vg/vgsvg"
)

// medium is the size of a drawing, without its legend, and that of its words.
type medium struct{ width, height, lettering vg.Length }

var screen = medium{440, 215, 10}

func sans(size vg.Length) font.Font {
	return font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}
}

// drawing is a figure that has been laid out.
type drawing struct {
	Figure
	medium
	plot         *plot.Plot
	legend       []legendEntry
	legendHeight vg.Length
}

func newDrawing(f Figure, colours palette, m medium) *drawing {
	d := &drawing{Figure: f, medium: m, plot: f.frame(m.lettering)}
	x, y := f.scales()
	for i, style := range colours.styles(f.Lines) {
		d.add(f.Lines[i], style, x.possible, y.possible)
	}
	f.fitAxes(d.plot, x, y)
	d.legendHeight = layOut(d.legend, d.plot, m.width)
	return d
}

func (f Figure) frame(size vg.Length) *plot.Plot {
	p := plot.New()
	p.Title.Text, p.Title.TextStyle.Font, p.Title.Padding = f.Title, sans(size+2), 6
	p.X.Label.Text, p.Y.Label.Text = f.XLabel, f.YLabel
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Label.TextStyle.Font, axis.Tick.Label.Font, axis.Padding = sans(size), sans(size-1), 0
		axis.Label.Padding, axis.Tick.Length, axis.Tick.Marker = 3, 4, plot.TickerFunc(roundTicks)
	}
	p.Legend.TextStyle.Font, p.Legend.TextStyle.YAlign = sans(size), draw.YCenter
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{0xe4}, color.Gray{0xe4}
	p.Add(grid)
	return p
}

func (d *drawing) add(line Line, s style, possibleX, possibleY span) {
	entry, stretches := legendEntry{label: line.Label}, line.stretches(d.LogX)
	marked := (d.Marks || d.Scatter) && !line.Guide
	joined := !marked || !d.Scatter && slices.ContainsFunc(stretches, func(s []int) bool { return len(s) > 1 })
	if joined {
		entry.samples = append(entry.samples, &plotter.Line{LineStyle: s.stroke})
	}
	if marked {
		entry.samples = append(entry.samples, &plotter.Scatter{GlyphStyle: s.glyph})
	}
	d.legend = append(d.legend, entry)
	for _, stretch := range stretches {
		if !marked {
			stretch = thin(stretch, line.Y, len(line.X)/int(d.width/2))
		}
		var points plotter.XYs
		var across plotter.XErrors
		var up plotter.YErrors
		for _, i := range stretch {
			points = append(points, plotter.XY{X: line.X[i], Y: line.Y[i]})
			across, up = append(across, bar(line.X, line.XErr, i, possibleX)), append(up, bar(line.Y, line.YErr, i, possibleY))
		}
		if joined {
			d.plot.Add(&plotter.Line{XYs: points, LineStyle: s.stroke})
		}
		if marked {
			d.plot.Add(&plotter.Scatter{XYs: points, GlyphStyle: s.glyph})
		}
		if marked && (line.XErr != nil || line.YErr != nil) {
			hair := draw.LineStyle{Color: s.stroke.Color, Width: 0.7}
			d.plot.Add(&plotter.XErrorBars{XYs: points, XErrors: across, LineStyle: hair}, &plotter.YErrorBars{XYs: points, YErrors: up, LineStyle: hair})
		}
	}
}

func bar(values, errs []float64, i int, possible span) struct{ Low, High float64 } {
	s := around(values, errs, i).within(possible)
	return struct{ Low, High float64 }{values[i] - s.low, s.high - values[i]}
}

// thin keeps the lowest and the highest of every so many points, which looks the same as all of them.
func thin(points []int, y []float64, every int) (kept []int) {
	if every <= 2 {
		return points
	}
	for chunk := range slices.Chunk(points, every) {
		low, high := chunk[0], chunk[len(chunk)-1]
		for _, i := range chunk {
			if y[i] < y[low] {
				low = i
			}
			if y[i] > y[high] {
				high = i
			}
		}
		kept = append(kept, min(low, high), max(low, high))
	}
	return kept
}

// paint returns the part of the canvas that the plot has.
func (d *drawing) paint(canvas vg.CanvasSizer) draw.Canvas {
	area := draw.New(canvas)
	area.FillPolygon(color.White, []vg.Point{area.Min, {X: area.Max.X}, area.Max, {Y: area.Max.Y}})
	for _, e := range d.legend {
		e.draw(area, d.plot, d.legendHeight)
	}
	area = draw.Crop(area, 2, -10, d.legendHeight, -4)
	d.plot.Draw(area)
	return area
}

// svg draws the figure for a screen, with its legend below.
func (f Figure) svg(colours palette) ([]byte, error) {
	d := newDrawing(f, colours, screen)
	canvas := vgsvg.New(d.width, d.height+d.legendHeight)
	hints := d.hints(d.plot.DataCanvas(d.paint(canvas)))
	var out bytes.Buffer
	_, err := canvas.WriteTo(&out)
	// Arial has the same widths, for machines without Liberation.
	svg := bytes.ReplaceAll(out.Bytes(), []byte("font-family:Liberation Sans"), []byte("font-family:Liberation Sans,Arial,sans-serif"))
	return bytes.Replace(svg, []byte("</svg>"), append(hints, "</svg>"...), 1), err
}

// pdf draws it for a paper, whose caption stands for its title.
func (f Figure) pdf(colours palette, width vg.Length) ([]byte, error) {
	f.Title = ""
	d := newDrawing(f, colours, medium{width, min(max(0.6*width, 140), 220), 8})
	canvas := vgpdf.New(d.width, d.height+d.legendHeight)
	canvas.EmbedFonts(true)
	d.paint(canvas)
	var out bytes.Buffer
	_, err := canvas.WriteTo(&out)
	return out.Bytes(), err
}
