package report

import (
	"cmp"
	"slices"

	"github.com/loadgate/loadgate/testbed/internal/result"
)

type place struct{ x, y float64 }

const spineSpacing, leafSpacing, rowSpacing, boxWidth, boxHeight = 210.0, 125.0, 100.0, 88.0, 38.0

// arrangement lays the longest flow's way from left to right. The other nodes hang on it as
// trees, of senders above and of the rest below, so that only a second way can cross a cable.
type arrangement struct {
	places   map[string]place
	children map[string][]string
	senders  map[string]bool
}

// arrange returns the nodes' centres, and the size of the drawing.
func arrange(l result.Layout) (places map[string]place, size place) {
	spine := slices.MaxFunc(l.Classes, func(a, b result.Class) int { return cmp.Compare(len(a.Path), len(b.Path)) }).Path
	a := &arrangement{places: map[string]place{}, children: map[string][]string{}, senders: map[string]bool{}}
	for _, class := range l.Classes {
		a.senders[class.Path[0]] = true
	}
	x, before := 0.0, 0.0
	for _, name := range a.grow(l, spine) {
		below := slices.DeleteFunc(slices.Clone(a.children[name]), a.sends)
		above := slices.DeleteFunc(slices.Clone(a.children[name]), func(child string) bool { return !a.sends(child) })
		width := max(a.width(above...), a.width(below...))
		x, before = x+max(spineSpacing, (before+width)/2), width
		a.places[name] = place{x, 0}
		a.hang(above, place{x, 0}, -rowSpacing)
		a.hang(below, place{x, 0}, rowSpacing)
	}
	across, down := noSpan, noSpan
	for _, p := range a.places {
		across, down = across.with(span{p.x, p.x}), down.with(span{p.y, p.y})
	}
	const marginX, marginY = boxWidth/2 + 20, 45
	for name, p := range a.places {
		a.places[name] = place{p.x - across.low + marginX, p.y - down.low + marginY}
	}
	return a.places, place{across.high - across.low + 2*marginX, down.high - down.low + 2*marginY}
}

// grow gives each node to the nearest root. A part that no cable joins to the spine adds a root of its own.
func (a *arrangement) grow(l result.Layout, spine []string) (roots []string) {
	roots = slices.Clone(spine)
	reached := slices.Clone(spine)
	for i := 0; i < len(l.Nodes); i++ {
		if i == len(reached) {
			apart := l.Nodes[slices.IndexFunc(l.Nodes, func(n result.Node) bool { return !slices.Contains(reached, n.Name) })].Name
			roots, reached = append(roots, apart), append(reached, apart)
		}
		for _, cable := range l.Cables {
			next := cable.To
			if next == reached[i] {
				next = cable.From
			}
			if (cable.From == reached[i] || cable.To == reached[i]) && !slices.Contains(reached, next) {
				a.children[reached[i]], reached = append(a.children[reached[i]], next), append(reached, next)
			}
		}
	}
	return roots
}

func (a *arrangement) sends(tree string) bool {
	return a.senders[tree] || slices.ContainsFunc(a.children[tree], a.sends)
}

func (a *arrangement) width(trees ...string) (sum float64) {
	for _, tree := range trees {
		sum += max(a.width(a.children[tree]...), leafSpacing)
	}
	return sum
}

// hang puts trees side by side, one step from their parent.
func (a *arrangement) hang(trees []string, parent place, step float64) {
	left := parent.x - a.width(trees...)/2
	for _, tree := range trees {
		a.places[tree] = place{left + a.width(tree)/2, parent.y + step}
		a.hang(a.children[tree], a.places[tree], step)
		left += a.width(tree)
	}
}
