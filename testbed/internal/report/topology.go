package report

import (
	"bytes"
	"fmt"
	"html"
	"math"

	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

func topologySVG(l result.Layout) []byte {
	places, size := arrange(l)
	var b bytes.Buffer
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %g %g" width="%[1]g" height="%[2]g" `+
		`font-family="Liberation Sans,Arial,sans-serif" font-size="12" text-anchor="middle">`+"\n"+
		`<rect width="100%%" height="100%%" fill="#fff"/>`+"\n", size.x, size.y)
	text := func(x, y float64, attributes, s string) {
		fmt.Fprintf(&b, `<text x="%.1f" y="%.1f" %s>%s</text>`+"\n", x, y, attributes, html.EscapeString(s))
	}
	const halo = `stroke="#fff" stroke-width="3" paint-order="stroke"`
	for _, cable := range l.Cables {
		x1, y1, x2, y2 := places[cable.From].x, places[cable.From].y, places[cable.To].x, places[cable.To].y
		if cable.Link == "" {
			fmt.Fprintf(&b, `<path d="M%g %gL%g %g" stroke="#888" stroke-width="1.5"/>`+"\n", x1, y1, x2, y2)
			if cable.DelayMs > 0 {
				text((x1+x2)/2, (y1+y2)/2-8, halo+` font-size="11"`, fmt.Sprintf("%g ms", cable.DelayMs))
			}
			continue
		}
		// A link's two directions have their arrows apart, and their words on either side.
		x, y, lift := (x1+x2)/2, (y1+y2)/2, -24.0
		if y1 != y2 {
			lift = 16*math.Copysign(1, y1-y2) - 2
		} else if x2 < x1 {
			lift = 19
		}
		fmt.Fprintf(&b, `<path d="M%g %gL%g %g" stroke="#0072b2" stroke-width="3"/>`+
			`<path d="M-6 -6L6 0L-6 6z" fill="#0072b2" transform="translate(%g %g) rotate(%.1f)"/>`+"\n",
			x1, y1, x2, y2, x, y, math.Atan2(y2-y1, x2-x1)*180/math.Pi)
		text(x, y+lift, halo+` font-weight="bold"`, cable.Link)
		text(x, y+lift+13, halo+` font-size="11"`, fmt.Sprintf("%s, %g ms", rate(float64(cable.RateBps)), cable.DelayMs))
	}
	for _, node := range l.Nodes {
		x, y := places[node.Name].x, places[node.Name].y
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
