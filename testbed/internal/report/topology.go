package report

import (
	"bytes"
	"cmp"
	"fmt"
	"html"
	"math"
	"slices"

	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

type place struct{ column, row int }

// arrange lays the longest flow's way along the top, left to right, and hangs
// the other nodes below by their distance from its receiver.
func arrange(l result.Layout) (places map[string]place, size place) {
	main := slices.MaxFunc(l.Classes, func(a, b result.Class) int { return cmp.Compare(len(a.Path), len(b.Path)) }).Path
	places, taken := map[string]place{}, map[place]bool{}
	var order []string
	put := func(name string, p place) {
		for taken[p] {
			p.row++
		}
		places[name], taken[p], order = p, true, append(order, name)
	}
	for i, name := range slices.Backward(main) {
		put(name, place{i, 0})
	}
	for i := 0; i < len(order); i++ {
		for _, cable := range l.Cables {
			next := map[string]string{cable.From: cable.To, cable.To: cable.From}[order[i]]
			if _, placed := places[next]; next != "" && !placed {
				from := places[order[i]]
				put(next, place{from.column + direction(l, order[i], next), max(from.row, 1)})
			}
		}
	}
	for _, node := range l.Nodes {
		if _, placed := places[node.Name]; !placed {
			put(node.Name, place{0, 1})
		}
	}
	left := 0
	for _, p := range places {
		left = min(left, p.column)
	}
	for name, p := range places {
		places[name] = place{p.column - left, p.row}
		size = place{max(size.column, p.column-left+1), max(size.row, p.row+1)}
	}
	return places, size
}

// direction is +1 if some traffic goes from a to b, and -1 otherwise.
func direction(l result.Layout, a, b string) int {
	for _, class := range l.Classes {
		if i := slices.Index(class.Path, a); i >= 0 && i+1 < len(class.Path) && class.Path[i+1] == b {
			return +1
		}
	}
	return -1
}

const columnWidth, rowSpacing, boxWidth, boxHeight = 200.0, 90.0, 88.0, 38.0

func (p place) centre() (x, y float64) {
	return float64(p.column)*columnWidth + boxWidth/2 + 10, float64(p.row)*rowSpacing + 45
}

func topologySVG(l result.Layout) []byte {
	places, size := arrange(l)
	var b bytes.Buffer
	w, h := float64(size.column-1)*columnWidth+boxWidth+20, float64(size.row)*rowSpacing
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %g %g" width="%[1]g" height="%[2]g" `+
		`font-family="Liberation Sans,Arial,sans-serif" font-size="12" text-anchor="middle">`+"\n"+
		`<rect width="100%%" height="100%%" fill="#fff"/>`+"\n", w, h)
	text := func(x, y float64, attributes, s string) {
		fmt.Fprintf(&b, `<text x="%.1f" y="%.1f" %s>%s</text>`+"\n", x, y, attributes, html.EscapeString(s))
	}
	for _, cable := range l.Cables {
		x1, y1 := places[cable.From].centre()
		x2, y2 := places[cable.To].centre()
		if cable.Link == "" {
			fmt.Fprintf(&b, `<path d="M%g %gL%g %g" stroke="#888" stroke-width="1.5"/>`+"\n", x1, y1, x2, y2)
			if cable.DelayMs > 0 {
				text((x1+x2)/2, (y1+y2)/2-8, `font-size="11"`, fmt.Sprintf("%g ms", cable.DelayMs))
			}
			continue
		}
		// A link's two directions have their arrows apart, and their words on either side.
		x, y, lift := (x1+x2)/2, (y1+y2)/2, -24.0
		if x2 < x1 {
			lift = 19
		}
		fmt.Fprintf(&b, `<path d="M%g %gL%g %g" stroke="#0072b2" stroke-width="3"/>`+
			`<path d="M14 -6L26 0L14 6z" fill="#0072b2" transform="translate(%g %g) rotate(%.1f)"/>`+"\n",
			x1, y1, x2, y2, x, y, math.Atan2(y2-y1, x2-x1)*180/math.Pi)
		const halo = `stroke="#fff" stroke-width="3" paint-order="stroke"`
		text(x, y+lift, halo+` font-weight="bold"`, cable.Link)
		text(x, y+lift+13, halo+` font-size="11"`, fmt.Sprintf("%s, %g ms", rate(float64(cable.RateBps)), cable.DelayMs))
	}
	for _, node := range l.Nodes {
		x, y := places[node.Name].centre()
		fill, corner := "#eee", 0.0
		switch scenario.Role(node.Role) {
		case scenario.Host:
			fill, corner = "#fff", boxHeight/2
		case scenario.Gateway:
			fill, corner = "#fde7c4", 5
		}
		fmt.Fprintf(&b, `<rect x="%g" y="%g" width="%g" height="%g" rx="%g" fill="%s" stroke="#333"/>`+"\n",
			x-boxWidth/2, y-boxHeight/2, boxWidth, boxHeight, corner, fill)
		text(x, y-2, `font-weight="bold"`, node.Name)
		text(x, y+12, `font-size="10" fill="#444"`, node.Role)
	}
	return append(b.Bytes(), "</svg>\n"...)
}

func topologyCSV(l result.Layout) []byte {
	records := [][]string{{"from", "to", "link", "rate_bps", "delay_ms"}}
	for _, c := range l.Cables {
		rate := ""
		if c.Link != "" {
			rate = fmt.Sprint(c.RateBps)
		}
		records = append(records, []string{c.From, c.To, c.Link, rate, result.Cell(c.DelayMs)})
	}
	return result.EncodeCSV(records)
}
