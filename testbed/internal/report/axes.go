package report

import (
	"math"
	"strconv"

	"gonum.org/v1/plot"
)

func (f Figure) fitAxes(p *plot.Plot) {
	p.Y.Min, p.Y.Max = roundOut(min(p.Y.Min, 0), p.Y.Max*1.02)
	switch {
	case f.LogX && p.X.Max > 0:
		p.X.Min, p.X.Max = math.Pow(10, math.Floor(math.Log10(p.X.Min))), math.Pow(10, math.Floor(math.Log10(p.X.Max))+1)
		p.X.Scale, p.X.Tick.Marker = plot.LogScale{}, plot.LogTicks{Prec: -1}
	case f.FreeX && p.X.Max >= p.X.Min:
		margin := max(p.X.Max-p.X.Min, p.X.Max/10) / 20
		p.X.Min, p.X.Max = roundOut(max(p.X.Min-margin, 0), p.X.Max+margin)
	case p.X.Max > 0:
		p.X.Min = 0
	default:
		p.X.Min, p.X.Max = 0, 1
	}
}

// roundStep divides a span into at most seven steps of 1, 2 or 5 times a power of ten.
func roundStep(span float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(span/7)))
	for _, factor := range []float64{1, 2, 5} {
		if span <= 7*factor*power {
			return factor * power
		}
	}
	return 10 * power
}

func roundOut(low, high float64) (float64, float64) {
	if !(high > low) {
		return 0, 1
	}
	step := roundStep(high - low)
	return math.Floor(low/step) * step, math.Ceil(high/step*2) * step / 2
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
