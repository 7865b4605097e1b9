package evaluate

import (
	"slices"
	"strings"

	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

// figures returns the graph of RFC 7928 §2.7, and the one that tells most about the scenario.
func (s Scenario) figures() []report.Figure {
	second := s.fromFirstSeed("wait", "Distribution of the wait", "wait in the queue (ms)", "packets with at most this wait (%)", quantiles("link", s.link(), "queue_ms"))
	transfers := slices.IndexFunc(s.testCase.shown, func(figure string) bool { return strings.HasSuffix(figure, ".transfer_ms.mean") })
	switch {
	case s.testCase.roundTrips:
		second = s.ratios()
	case s.testCase.phases != nil:
		second = s.fromFirstSeed("queue", "The queue over time", "time (s)", "mean wait in the queue (ms)", func(r *testbed.Result) (x, y []float64) {
			return r.Series.Values(result.Time), r.Series.Values("link", s.link(), "queue_mean_ms")
		})
	case transfers >= 0:
		class, _, _ := strings.Cut(s.testCase.shown[transfers], ".")
		second = report.LogIfWide(s.fromFirstSeed("completion", "Completion times of "+class, "time of a transfer (ms)", "transfers done by then (%)", quantiles("traffic", class, "transfer_ms")))
	default:
		second = report.LogIfWide(second)
	}
	return slices.Concat(s.tradeOff(), second)
}

// glance has a point for each scheme in each scenario.
func (e *Evaluation) glance() (figures []report.Figure) {
	for _, wait := range [][2]string{{"mean", "mean"}, {"p99", "99th percentile of the"}} {
		f := report.Figure{
			Name: "all-" + wait[0], Title: "Every scenario, by the " + wait[1] + " wait", XLabel: wait[0] + " wait in the queue (ms)", YLabel: "utilisation (%)",
			Caption: "Each point is one scenario. Better is up and to the left.", Scatter: true, LogX: true,
		}
		for i, p := range e.Scenarios[0].main() {
			line := report.Line{Label: schemeOf(p)}
			for _, s := range e.Scenarios {
				line.X = append(line.X, estimate(s.main()[i], s.linkFigure("queue_ms."+wait[0])).Mean)
				line.Y = append(line.Y, result.Round(100*estimate(s.main()[i], s.linkFigure("utilisation")).Mean))
			}
			f.Lines = append(f.Lines, line)
		}
		figures = append(figures, report.Split(f)...)
	}
	return figures
}

func (s Scenario) tradeOff() []report.Figure {
	f := report.Figure{
		Name: s.Name + "-goodput-queue", Title: "Goodput against queueing delay", XLabel: "mean wait in the queue (ms)", YLabel: "goodput of all classes (Mbit/s)", Marks: true, FreeX: true,
	}
	for _, p := range s.main() {
		goodput := p.Estimate(func(summary testbed.Summary) (sum float64) {
			for _, class := range p.Runs[0].Run.Layout.Classes {
				if slices.Contains(class.Links, s.link()) {
					sum += float64(summary.Traffic[class.Name].GoodputBps) / 1e6
				}
			}
			return sum
		})
		f.Lines = append(f.Lines, extended(report.Line{Label: schemeOf(p)}, estimate(p, s.linkFigure("queue_ms.mean")), goodput))
	}
	return report.Split(f)
}

func extended(l report.Line, x, y result.Estimate) report.Line {
	l.X, l.XErr, l.Y, l.YErr, l.Runs = append(l.X, x.Mean), append(l.XErr, x.CI95), append(l.Y, y.Mean), append(l.YErr, y.CI95), append(l.Runs, float64(y.Runs))
	return l
}

// ratios shows §6.3's ratio as II's share, which stays readable where one flow starves the other.
func (s Scenario) ratios() []report.Figure {
	f := report.Figure{Name: s.Name + "-share", Title: "Share of the second flow", XLabel: "round trip of II (ms)", YLabel: "II's share of the goodput (%)", Marks: true, LogX: true}
	for points := range slices.Chunk(s.Outcome.Points, len(secondRoundTrips)) {
		line := report.Line{Label: schemeOf(points[0])}
		for i, p := range points {
			line = extended(line, result.Estimate{Mean: float64(secondRoundTrips[i].Milliseconds())}, p.Estimate(func(s testbed.Summary) float64 {
				return 100 * float64(s.Traffic["II"].GoodputBps) / float64(s.Traffic["I"].GoodputBps+s.Traffic["II"].GoodputBps)
			}))
		}
		f.Lines = append(f.Lines, line)
	}
	f.Lines = append(f.Lines, report.Line{Label: "fair", X: []float64{5, 560}, Y: []float64{50, 50}, Guide: true})
	return report.Split(f)
}

func (s Scenario) fromFirstSeed(name, title, xLabel, yLabel string, of func(*testbed.Result) (x, y []float64)) []report.Figure {
	f := report.Figure{Name: s.Name + "-" + name, Title: title, XLabel: xLabel, YLabel: yLabel, Caption: "From the first seed."}
	for _, p := range s.main() {
		x, y := of(p.Runs[0])
		f.Lines = append(f.Lines, report.Line{Label: schemeOf(p), X: x, Y: y})
	}
	return report.Split(f)
}

func quantiles(column ...string) func(*testbed.Result) (x, y []float64) {
	return func(r *testbed.Result) (x, y []float64) {
		y = r.Delays.Values(result.Quantile)
		for i := range y {
			y[i] = result.Round(100 * y[i])
		}
		return r.Delays.Values(column...), y
	}
}
