package report

import (
	"gonum.org/v1/plot"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// The library's own legend lies on top of the data. This one flows below it.
type legendEntry struct {
	label   string
	samples []plot.Thumbnailer
	x       vg.Length
	row     int
}

const legendIndent, sampleWidth, rowHeight vg.Length = 30, 22, 13

// layOut places the entries in rows, and returns their height.
func layOut(entries []legendEntry, p *plot.Plot, width vg.Length) vg.Length {
	x, row := legendIndent, 0
	for i := range entries {
		need := sampleWidth + 4 + p.Legend.TextStyle.Width(entries[i].label)
		if x+need > width && x > legendIndent {
			x, row = legendIndent, row+1
		}
		entries[i].x, entries[i].row = x, row
		x += need + 16
	}
	return vg.Length(row+1)*rowHeight + 8
}

func (e legendEntry) draw(area draw.Canvas, p *plot.Plot, legendHeight vg.Length) {
	top := legendHeight - 5 - vg.Length(e.row)*rowHeight
	area.Rectangle = vg.Rectangle{Min: vg.Point{X: e.x, Y: top - rowHeight}, Max: vg.Point{X: e.x + sampleWidth, Y: top}}
	for _, sample := range e.samples {
		sample.Thumbnail(&area)
	}
	area.FillText(p.Legend.TextStyle, vg.Point{X: area.Max.X + 4, Y: area.Center().Y}, e.label)
}
