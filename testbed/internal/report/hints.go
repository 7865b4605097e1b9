package report

import (
	"bytes"
	"fmt"
	"html"
	"math"
	"slices"
	"strconv"
	"strings"

	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// hintStrips is into how many parts a plot of lines is cut, each of which tells the values in it.
const hintStrips = 30

// hints returns unseen shapes that show the values when a pointer rests on them. They need no script.
func (d *drawing) hints(area draw.Canvas) []byte {
	x, y := d.plot.Transforms(&area)
	top := d.height + d.legendHeight // SVG counts downwards
	var b bytes.Buffer
	b.WriteString(`<g class="hints" fill-opacity="0">` + "\n")
	strips, stripWidth := make([][]string, hintStrips), area.Size().X/hintStrips
	for _, l := range d.Lines {
		told := map[int]bool{}
		for _, i := range slices.Concat(l.stretches(d.LogX)...) {
			switch strip := min(max(int((x(l.X[i])-area.Min.X)/stripWidth), 0), hintStrips-1); {
			case l.Guide:
			case d.Marks || d.Scatter:
				fmt.Fprintf(&b, `<circle cx="%.0f" cy="%.0f" r="6"><title>%s</title></circle>`+"\n", x(l.X[i]), top-y(l.Y[i]),
					html.EscapeString(fmt.Sprintf("%s\n%s: %s\n%s: %s", l.Label, d.XLabel, value(l.X, l.XErr, i), d.YLabel, value(l.Y, l.YErr, i))))
			case !told[strip]:
				told[strip], strips[strip] = true, append(strips[strip], fmt.Sprintf("%s: %s at %s", l.Label, value(l.Y, nil, i), value(l.X, nil, i)))
			}
		}
	}
	for strip, lines := range strips {
		if lines != nil {
			fmt.Fprintf(&b, `<path d="M%.1f %.0fh%.1fv%.0fh-%.1[3]fz"><title>%[5]s</title></path>`+"\n",
				area.Min.X+vg.Length(strip)*stripWidth, top-area.Max.Y, stripWidth, area.Size().Y, html.EscapeString(strings.Join(lines, "\n")))
		}
	}
	return append(b.Bytes(), "</g>\n"...)
}

func value(values, errs []float64, i int) string {
	if e := at(errs, i); !math.IsNaN(e) {
		return significant(values[i], 4) + " ±" + significant(e, 2)
	}
	return significant(values[i], 4)
}

func significant(x float64, digits int) string {
	rounded, _ := strconv.ParseFloat(fmt.Sprintf("%.*g", digits, x), 64)
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}
