package report

import (
	"math"
	"strconv"
	"strings"

	"gonum.org/v1/plot"
)

// span is a range of values.
type span struct{ low, high float64 }

var noSpan = span{math.Inf(1), math.Inf(-1)}

func (s span) with(other span) span { return span{min(s.low, other.low), max(s.high, other.high)} }
func (s span) within(limits span) span {
	return span{max(s.low, limits.low), min(s.high, limits.high)}
}

// around returns a point's interval, or the point if it has none.
func around(values, errs []float64, i int) span {
	if e := at(errs, i); e > 0 {
		return span{values[i] - e, values[i] + e}
	}
	return span{values[i], values[i]}
}

// scale is what an axis must show, and the values that its quantity can have.
type scale struct{ shown, possible span }

func (f Figure) scales() (x, y scale) {
	means, bars := [2]span{noSpan, noSpan}, [2]span{noSpan, noSpan}
	lines := f.kin
	if lines == nil {
		lines = f.Lines
	}
	for _, l := range lines {
		for _, stretch := range l.stretches(f.LogX) {
			for _, i := range stretch {
				means = [2]span{means[0].with(around(l.X, nil, i)), means[1].with(around(l.Y, nil, i))}
				bars = [2]span{bars[0].with(around(l.X, l.XErr, i)), bars[1].with(around(l.Y, l.YErr, i))}
			}
		}
	}
	x.possible, y.possible = possible(f.XLabel, means[0]), possible(f.YLabel, means[1])
	if f.LogX {
		x.possible.low = math.Pow(10, math.Floor(math.Log10(means[0].low)))
	}
	x.shown, y.shown = bars[0].within(x.possible), bars[1].within(y.possible)
	return x, y
}

// possible takes a quantity for one that cannot be negative, and a share for one that cannot
// exceed the whole, unless the measurements themselves say otherwise.
func possible(label string, measured span) span {
	s := span{math.Inf(-1), math.Inf(1)}
	if measured.low >= 0 {
		s.low = 0
	}
	label = strings.ToLower(label)
	switch {
	case strings.Contains(label, "(%") && measured.high <= 101: // a packet more than its share can begin in one sample
		s.high = max(100, measured.high)
	case strings.Contains(label, "fairness") && measured.high <= 1:
		s.high = 1
	}
	return s
}

func (f Figure) fitAxes(p *plot.Plot, x, y scale) {
	across, up := span{0, 1}, roundOut(span{min(y.shown.low, 0), y.shown.high * 1.02}).within(y.possible)
	switch s := x.shown; {
	case f.LogX && s.high > 0:
		across = span{x.possible.low, math.Pow(10, math.Floor(math.Log10(s.high))+1)}
		p.X.Scale, p.X.Tick.Marker = plot.LogScale{}, plot.LogTicks{Prec: -1}
	case f.FreeX && s.high >= s.low:
		margin := max(s.high-s.low, s.high/10) / 20
		across = roundOut(span{s.low - margin, s.high + margin}).within(x.possible)
	case s.high > 0:
		across = span{min(s.low, 0), s.high}
	}
	p.X.Min, p.X.Max, p.Y.Min, p.Y.Max = across.low, across.high, up.low, up.high
}

// roundStep divides a span into at most seven steps of 1, 2 or 5 times a power of ten.
func roundStep(length float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(length/7)))
	for _, factor := range []float64{1, 2, 5} {
		if length <= 7*factor*power {
			return factor * power
		}
	}
	return 10 * power
}

func roundOut(s span) span {
	if !(s.high > s.low) {
		return span{0, 1}
	}
	step := roundStep(s.high - s.low)
	return span{math.Floor(s.low/step) * step, math.Ceil(s.high/step*2) * step / 2}
}

func roundTicks(low, high float64) (ticks []plot.Tick) {
	step := roundStep(high - low)
	decimals := max(0, -int(math.Floor(math.Log10(step)+1e-9)))
	for i := math.Ceil(low/step - 1e-9); i*step <= high+step*1e-9; i++ {
		value := min(max(i*step, low), high) + 0 // adding 0 turns -0 into 0
		ticks = append(ticks, plot.Tick{Value: value, Label: strconv.FormatFloat(value, 'f', decimals, 64)})
	}
	return ticks
}
