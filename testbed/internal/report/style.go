package report

import (
	"cmp"
	"image/color"
	"slices"
	"strings"

	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// MaxLines is how many lines one figure can tell apart.
const MaxLines = 7

// The palette of Okabe and Ito, without its yellow, and then five of Tol's. Dashes and
// symbols repeat the distinction, for print and for every kind of colour vision.
var (
	colours = [...]color.RGBA{
		{0x00, 0x72, 0xb2, 0xff}, {0xd5, 0x5e, 0x00, 0xff}, {0x00, 0x9e, 0x73, 0xff}, {0x00, 0x00, 0x00, 0xff},
		{0xcc, 0x79, 0xa7, 0xff}, {0xe6, 0x9f, 0x00, 0xff}, {0x56, 0xb4, 0xe9, 0xff},
		{0x88, 0x22, 0x55, 0xff}, {0x99, 0x99, 0x33, 0xff}, {0x33, 0x22, 0x88, 0xff}, {0x11, 0x77, 0x33, 0xff}, {0x88, 0x88, 0x88, 0xff},
	}
	// These schemes have the same colour in every report.
	ownColours = []string{"lbm", "red", "codel", "droptail", "pie", "fq_codel", "dualpi2", "vq", "avq", "ared", "pi", "rem"}

	dashes  = [MaxLines][]vg.Length{nil, {6, 2}, {2, 1.5}, {7, 2, 1.5, 2}, {10, 3}, {4, 4}, {1, 3}}
	symbols = [MaxLines]draw.GlyphDrawer{
		draw.CircleGlyph{}, draw.BoxGlyph{}, draw.PyramidGlyph{}, draw.CrossGlyph{},
		draw.RingGlyph{}, draw.SquareGlyph{}, draw.TriangleGlyph{},
	}
)

// palette gives a colour to each scheme of a page, and to the label of each line that has none.
type palette map[string]int

func (l Line) key() string { return strings.ToLower(cmp.Or(l.Scheme, l.Label)) }

// newPalette keeps apart all that meet in some figure, as far as the colours go.
func newPalette(figures []Figure) palette {
	p, meets := palette{}, map[string][]string{}
	var keys []string
	for _, f := range figures {
		var together []string
		for _, l := range f.Lines {
			if !l.Guide {
				together = append(together, l.key())
			}
		}
		for _, key := range together {
			meets[key] = append(meets[key], together...)
			if own := slices.Index(ownColours, key); own >= 0 {
				p[key] = own
			}
		}
		keys = append(keys, together...)
	}
	for _, key := range keys {
		if _, chosen := p[key]; !chosen {
			p[key] = p.leastUsed(meets[key])
		}
	}
	return p
}

func (p palette) leastUsed(by []string) int {
	var uses [len(colours)]int
	for _, key := range by {
		if colour, chosen := p[key]; chosen {
			uses[colour]++
		}
	}
	return slices.Index(uses[:], slices.Min(uses[:]))
}

type style struct {
	stroke draw.LineStyle
	glyph  draw.GlyphStyle
}

// styles returns one for each line. Those of one colour differ in their dashes and symbols.
func (p palette) styles(lines []Line) []style {
	uses, patterns, shared := map[int]int{}, make([]int, len(lines)), false
	for i, l := range lines {
		if !l.Guide {
			patterns[i] = uses[p[l.key()]]
			uses[p[l.key()]]++
			shared = shared || patterns[i] > 0
		}
	}
	styles := make([]style, len(lines))
	for i, l := range lines {
		colour, pattern := p[l.key()], patterns[i]%MaxLines
		if !shared {
			pattern = colour % MaxLines
		}
		styles[i] = style{
			draw.LineStyle{Color: colours[colour], Width: 1.3, Dashes: dashes[pattern]},
			draw.GlyphStyle{Color: colours[colour], Radius: 3.2, Shape: symbols[pattern]},
		}
		if l.Guide {
			styles[i].stroke = draw.LineStyle{Color: color.Gray{0x70}, Width: 0.8, Dashes: []vg.Length{3, 3}}
		}
	}
	return styles
}
