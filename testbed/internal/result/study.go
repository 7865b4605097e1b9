package result

import (
	"maps"
	"math"
	"slices"
	"strconv"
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
	// Runs is how many had data for it.
	Runs int
}

// Estimate sums up a figure of the summaries. A NaN, as from Summary.Figure, is left out.
func (p Point) Estimate(figure func(Summary) float64) Estimate {
	values := make([]float64, len(p.Runs))
	for i, r := range p.Runs {
		values[i] = figure(r.Summary)
	}
	return EstimateOf(values)
}

// EstimateOf sums up independent measurements, less those that are NaN.
func EstimateOf(values []float64) Estimate {
	values = slices.DeleteFunc(slices.Clone(values), math.IsNaN)
	mean, deviation := stat.MeanStdDev(values, nil)
	e := Estimate{Mean: Round(mean), CI95: math.NaN(), Runs: len(values)}
	if n := float64(e.Runs); n > 1 {
		t := distuv.StudentsT{Sigma: 1, Nu: n - 1}.Quantile(0.975)
		e.CI95 = Round(t * deviation / math.Sqrt(n))
	}
	return e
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
	// RestsOn has the number of runs behind each mean that has fewer than all.
	RestsOn  Tree     `json:"rests_on,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// Summary sums up the point.
func (p Point) Summary() PointSummary {
	s := PointSummary{
		Source: p.Source, Engine: p.Runs[0].Summary.Engine, Datapath: p.Runs[0].Summary.Datapath,
		Set: map[string]string{}, Runs: len(p.Runs), Mean: Tree{}, CI95: Tree{}, RestsOn: Tree{}, Warnings: p.Warnings(),
	}
	for _, setting := range p.Settings {
		s.Set[setting.Key] = setting.Value
	}
	figures := p.Figures()
	for _, path := range p.releasedZeros() {
		if _, ok := figures[path]; !ok {
			figures[path] = EstimateOf(make([]float64, s.Runs))
		}
	}
	for path, e := range figures {
		s.Mean.put(path, e.Mean)
		if e.Runs < s.Runs {
			s.RestsOn.put(path, float64(e.Runs))
		}
		if !math.IsNaN(e.CI95) {
			s.CI95.put(path, e.CI95)
		}
	}
	return s
}

// Warnings returns those of all the runs, each once.
func (p Point) Warnings() (all []string) {
	for _, r := range p.Runs {
		for _, warning := range r.Summary.Warnings {
			if !slices.Contains(all, warning) {
				all = append(all, warning)
			}
		}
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
			records = append(records, append(record, path, Cell(float64(figures[path].Runs)), Cell(figures[path].Mean), Cell(figures[path].CI95)))
		}
	}
	return EncodeCSV(records)
}

// RunsCSV has a row for each run of one study, and a column for each figure that any has.
func RunsCSV(points []Point) []byte {
	var header []string
	for _, s := range points[0].Settings {
		header = append(header, s.Key)
	}
	columns := map[string]bool{}
	for _, p := range points {
		for path := range p.Figures() {
			columns[path] = true
		}
	}
	paths := slices.Sorted(maps.Keys(columns))
	records := [][]string{slices.Concat(header, []string{"seed"}, paths)}
	for _, p := range points {
		for _, r := range p.Runs {
			var record []string
			for _, s := range p.Settings {
				record = append(record, s.Value)
			}
			record = append(record, strconv.FormatInt(r.Run.Seed, 10))
			figures, lacking := r.Summary.figures(), r.Summary.lacking()
			for _, path := range paths {
				value, ok := figures[path]
				if !ok && (!isCount(path) || isAmong(path, lacking) || !r.Summary.hasOwnerOf(path)) {
					value = math.NaN()
				}
				record = append(record, Cell(value))
			}
			records = append(records, record)
		}
	}
	return EncodeCSV(records)
}
