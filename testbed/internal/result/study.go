package result

import (
	"encoding/json"
	"maps"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"
)

// Setting is one swept key with its value.
type Setting struct {
	Key   string `json:"key"`
	Value string `json:"value"`
}

// Point is one combination of swept values, with a run for each seed.
type Point struct {
	// Source tells apart points that come from different folders.
	Source   string
	Settings []Setting
	Runs     []*Result
}

// Estimate is a figure's mean over a point's runs.
type Estimate struct {
	Mean float64
	// CI95 is half the width of the 95% confidence interval (Student's t). It is
	// NaN for a single run.
	CI95 float64
}

// Estimate sums up a figure of the summaries.
func (p Point) Estimate(figure func(Summary) float64) Estimate {
	values := make([]float64, len(p.Runs))
	for i, r := range p.Runs {
		values[i] = figure(r.Summary)
	}
	return EstimateOf(values)
}

// EstimateOf sums up independent measurements.
func EstimateOf(values []float64) Estimate {
	n := float64(len(values))
	mean, deviation := stat.MeanStdDev(values, nil)
	if n < 2 {
		return Estimate{Round(mean), math.NaN()}
	}
	t := distuv.StudentsT{Sigma: 1, Nu: n - 1}.Quantile(0.975)
	return Estimate{Round(mean), Round(t * deviation / math.Sqrt(n))}
}

// Figures returns every figure of the summaries by its dotted JSON path, such
// as "links.bottleneck.utilisation". A count that a run lacks is 0; a time
// that it lacks is left out.
func (p Point) Figures() map[string]Estimate {
	values := map[string][]float64{}
	for _, r := range p.Runs {
		var tree map[string]any
		data, _ := json.Marshal(map[string]any{"traffic": r.Summary.Traffic, "links": r.Summary.Links})
		_ = json.Unmarshal(data, &tree) // plain numbers, just encoded
		flatten(nil, tree, func(path string, value float64) {
			values[path] = append(values[path], value)
		})
	}
	figures := map[string]Estimate{}
	for path, v := range values {
		if !strings.Contains(path, "_ms.") {
			v = append(v, make([]float64, len(p.Runs)-len(v))...)
		}
		figures[path] = EstimateOf(v)
	}
	return figures
}

func flatten(path []string, node any, visit func(string, float64)) {
	switch node := node.(type) {
	case float64:
		visit(Column(path...), node)
	case map[string]any:
		for name, child := range node {
			flatten(append(path, name), child, visit)
		}
	}
}

// Tree is figures nested as in a Summary's JSON.
type Tree map[string]any

func (t Tree) put(path string, value float64) {
	// Only a marker's reason, the fourth part, may itself hold dots.
	names := strings.SplitN(path, ".", 4)
	for _, name := range names[:len(names)-1] {
		child, ok := t[name].(Tree)
		if !ok {
			child = Tree{}
			t[name] = child
		}
		t = child
	}
	t[names[len(names)-1]] = value
}

// StudySummary is the summary of a sweep, or of repeated runs.
type StudySummary struct {
	Format int `json:"format"`
	// Partial says that some runs are missing or were cut short.
	Partial bool           `json:"partial,omitempty"`
	Points  []PointSummary `json:"points"`
}

// PointSummary holds the means of a point's runs, and their intervals.
type PointSummary struct {
	Source   string            `json:"source,omitempty"`
	Engine   string            `json:"engine"`
	Datapath string            `json:"datapath"`
	Set      map[string]string `json:"set"`
	Runs     int               `json:"runs"`
	Mean     Tree              `json:"mean"`
	CI95     Tree              `json:"ci95,omitempty"`
	Warnings []string          `json:"warnings,omitempty"`
}

// Summary sums up the point.
func (p Point) Summary() PointSummary {
	s := PointSummary{
		Source: p.Source, Engine: p.Runs[0].Summary.Engine, Datapath: p.Runs[0].Summary.Datapath,
		Set: map[string]string{}, Runs: len(p.Runs), Mean: Tree{}, CI95: Tree{}, Warnings: p.Warnings(),
	}
	for _, setting := range p.Settings {
		s.Set[setting.Key] = setting.Value
	}
	for path, e := range p.Figures() {
		s.Mean.put(path, e.Mean)
		if !math.IsNaN(e.CI95) {
			s.CI95.put(path, e.CI95)
		}
	}
	return s
}

// Warnings returns those of all the runs.
func (p Point) Warnings() (all []string) {
	for _, r := range p.Runs {
		all = append(all, r.Summary.Warnings...)
	}
	return all
}

// StudyCSV has a row for each point of one study and each figure.
func StudyCSV(points []Point) []byte {
	var header []string
	for _, s := range points[0].Settings {
		header = append(header, s.Key)
	}
	records := [][]string{append(header, "figure", "runs", "mean", "ci95")}
	for _, p := range points {
		figures := p.Figures()
		for _, path := range slices.Sorted(maps.Keys(figures)) {
			var record []string
			for _, s := range p.Settings {
				record = append(record, s.Value)
			}
			records = append(records, append(record, path, Cell(float64(len(p.Runs))), Cell(figures[path].Mean), Cell(figures[path].CI95)))
		}
	}
	return EncodeCSV(records)
}
