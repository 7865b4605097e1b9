package reproduce

import (
	"math"
	"slices"
	"strings"

	"gonum.org/v1/gonum/stat"

	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

// runs is the results of one setting, and samples one figure of each. NaN is a run with no data for it.
type (
	runs    []*testbed.Result
	samples []float64
)

func (rs runs) each(figure func(*testbed.Result) float64) samples {
	values := make(samples, len(rs))
	for i, r := range rs {
		values[i] = figure(r)
	}
	return values
}

// named panics at a slip in an experiment, where the map would give zeros that could pass for a finding.
func named[V any](entries map[string]V, name string) V {
	entry, ok := entries[name]
	if !ok {
		panic("reproduce: the summary has no " + name)
	}
	return entry
}

// link returns a figure of the named link.
func (rs runs) link(name string, figure func(testbed.Link) float64) samples {
	return rs.each(func(r *testbed.Result) float64 { return figure(named(r.Summary.Links, name)) })
}

func reserved(l testbed.Link) float64    { return l.ReservedLoad }
func utilisation(l testbed.Link) float64 { return l.Utilisation }
func dropped(l testbed.Link) float64     { return l.Dropped }
func marked(l testbed.Link) float64      { return l.Marked }
func queueing(l testbed.Link) float64    { return l.Queue.Mean }

// total sums a figure over the classes whose names begin with one of the prefixes.
func (rs runs) total(figure func(testbed.Traffic) float64, prefixes ...string) samples {
	return rs.each(func(r *testbed.Result) (sum float64) {
		for _, class := range r.Run.Layout.Classes {
			if slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(class.Name, p) }) {
				sum += figure(named(r.Summary.Traffic, class.Name))
			}
		}
		return sum
	})
}

func offered(t testbed.Traffic) float64    { return float64(t.Offered) }
func admitted(t testbed.Traffic) float64   { return float64(t.Admitted) }
func blocked(t testbed.Traffic) float64    { return float64(t.Blocked) }
func terminated(t testbed.Traffic) float64 { return float64(t.Terminated) }
func sent(t testbed.Traffic) float64       { return float64(t.Sent) }
func lost(t testbed.Traffic) float64       { return math.Round(t.Loss * float64(t.Sent)) }
func goodput(t testbed.Traffic) float64    { return float64(t.GoodputBps) }

// class returns a figure of the one class of that name.
func (rs runs) class(name string, figure func(testbed.Traffic) float64) samples {
	return rs.each(func(r *testbed.Result) float64 { return figure(named(r.Summary.Traffic, name)) })
}

func (rs runs) blocking(prefixes ...string) samples {
	return rs.total(blocked, prefixes...).over(rs.total(offered, prefixes...))
}

func (rs runs) loss(prefixes ...string) samples {
	return rs.total(lost, prefixes...).over(rs.total(sent, prefixes...))
}

// series returns a figure of the known values of a column after the warm-up.
func (rs runs) series(column string, figure func([]float64) float64) samples {
	return rs.each(func(r *testbed.Result) float64 {
		var values []float64
		times := r.Series.Values(result.Time)
		for i, value := range r.Series.Values(column) {
			if times[i] > r.Summary.From && !math.IsNaN(value) {
				values = append(values, value)
			}
		}
		if len(values) == 0 {
			return math.NaN()
		}
		return figure(values)
	})
}

func mean(values []float64) float64      { return stat.Mean(values, nil) }
func deviation(values []float64) float64 { return stat.StdDev(values, nil) }
func highest(values []float64) float64   { return slices.Max(values) }
func last(values []float64) float64      { return values[len(values)-1] }

func quantile(q float64) func([]float64) float64 {
	return func(values []float64) float64 {
		return stat.Quantile(q, stat.Empirical, slices.Sorted(slices.Values(values)), nil)
	}
}

// with combines the figures of equal seeds.
func (s samples) with(other samples, combine func(a, b float64) float64) samples {
	values := make(samples, min(len(s), len(other)))
	for i := range values {
		values[i] = combine(s[i], other[i])
	}
	return values
}

func (s samples) over(other samples) samples {
	return s.with(other, func(a, b float64) float64 { return a / b })
}

func (s samples) minus(other samples) samples {
	return s.with(other, func(a, b float64) float64 { return a - b })
}

func (s samples) plus(other samples) samples { return s.minus(other.times(-1)) }

func (s samples) times(factor float64) samples {
	return s.with(s, func(a, _ float64) float64 { return a * factor })
}

func (s samples) mean() float64             { return s.estimate().Mean }
func (s samples) estimate() result.Estimate { return result.EstimateOf(s) }

func (s samples) String() string { return judge(s, Range{}).interval() }

// average returns the mean of some figures, for each seed.
func average(all ...samples) samples {
	sum := all[0]
	for _, s := range all[1:] {
		sum = sum.plus(s)
	}
	return sum.times(1 / float64(len(all)))
}

// most and least return the figure with the highest and the lowest mean.
func most(all ...samples) samples  { return extreme(all, 1) }
func least(all ...samples) samples { return extreme(all, -1) }

func extreme(all []samples, sign float64) (found samples) {
	for i, s := range all {
		if i == 0 || math.IsNaN(s.mean()) || sign*s.mean() > sign*found.mean() {
			found = s
		}
	}
	return found
}

func span(all ...samples) samples { return most(all...).minus(least(all...)) }

// curve is a line whose points have intervals.
func curve(label string, xs []float64, ys []samples) report.Line {
	line := report.Line{Label: label, X: xs}
	for _, y := range ys {
		e := y.estimate()
		line.Y, line.YErr = append(line.Y, e.Mean), append(line.YErr, e.CI95)
		line.Runs = append(line.Runs, float64(e.Runs))
	}
	return line
}

func means(all []samples) (values []float64) {
	for _, s := range all {
		values = append(values, result.Round(s.mean()))
	}
	return values
}

// timeline is a column of the first run.
func (rs runs) timeline(label, column string, factor float64) report.Line {
	if len(rs) == 0 {
		return report.Line{}
	}
	return report.Line{Label: label, X: rs[0].Series.Values(result.Time), Y: samples(rs[0].Series.Values(column)).times(factor)}
}

func guide(label string, y, until float64) report.Line {
	return report.Line{Label: label, X: []float64{0, until}, Y: []float64{y, y}, Guide: true}
}

func overTime(title, yLabel string, lines ...report.Line) report.Figure {
	return report.Figure{Title: title, XLabel: "time (s)", YLabel: yLabel, Lines: lines}
}
