package result

import (
	"encoding/json"
	"maps"
	"math"
	"slices"
	"strings"
)

// Figure returns one by its dotted JSON path, such as "traffic.voice.loss". It
// is NaN if no data stands behind it, or if the summary has no such figure.
func (s Summary) Figure(path string) float64 {
	if value, ok := s.figures()[path]; ok {
		return value
	}
	return math.NaN()
}

// figures returns those that have data behind them.
func (s Summary) figures() map[string]float64 {
	figures, lacking := s.fields(), s.lacking()
	maps.DeleteFunc(figures, func(path string, _ float64) bool { return isAmong(path, lacking) })
	return figures
}

// fields returns every number of the JSON.
func (s Summary) fields() map[string]float64 {
	var tree map[string]any
	data, _ := json.Marshal(map[string]any{"traffic": s.Traffic, "links": s.Links})
	_ = json.Unmarshal(data, &tree) // plain numbers, just encoded
	fields := map[string]float64{}
	flatten(nil, tree, fields)
	for name, t := range s.Traffic {
		if t.Judged > 0 { // the JSON leaves these out where they are 0
			fields[Column("traffic", name, "recovered")] = float64(t.Recovered)
			fields[Column("traffic", name, "redundancy")] = t.Redundancy
			fields[Column("traffic", name, "missed_target")] = t.MissedTarget
		}
	}
	return fields
}

func flatten(path []string, node any, into map[string]float64) {
	switch node := node.(type) {
	case float64:
		into[Column(path...)] = node
	case map[string]any:
		for name, child := range node {
			flatten(append(path, name), child, into)
		}
	}
}

// lacking lists the figures with no data. The first release wrote no NoData, but its counts tell most of it.
func (s Summary) lacking() []string {
	paths := slices.Clone(s.NoData)
	unless := func(hasData bool, path ...string) {
		if !hasData {
			paths = append(paths, Column(path...))
		}
	}
	for name, t := range s.Traffic {
		unless(t.Offered > 0, "traffic", name, "blocking")
		unless(t.Admitted > 0, "traffic", name, "setup_ms")
		unless(t.Sent > 0, "traffic", name, "loss")
	}
	for name, l := range s.Links {
		unless(l.ReservedLoad > 0 || len(l.Marks) > 0, "links", name, "marked")
		unless(l.Utilisation > 0 || len(l.Drops) > 0, "links", name, "dropped")
		unless(l.Utilisation > 0, "links", name, "queue_ms")
	}
	return slices.Compact(slices.Sorted(slices.Values(paths)))
}

// isAmong reports whether a path is one of some others, which are in order, or lies within one.
func isAmong(path string, others []string) bool {
	for {
		_, found := slices.BinarySearch(others, path)
		dot := strings.LastIndexByte(path, '.')
		if found || dot < 0 {
			return found
		}
		path = path[:dot]
	}
}

// Figures returns the mean of every figure by its dotted JSON path, over the
// runs that have data for it. A figure for which none has is left out.
func (p Point) Figures() map[string]Estimate {
	values, lacking := map[string][]float64{}, make([][]string, len(p.Runs))
	for i, r := range p.Runs {
		lacking[i] = r.Summary.lacking()
		for path, value := range r.Summary.figures() {
			values[path] = append(values[path], value)
		}
	}
	figures := map[string]Estimate{}
	for path, v := range values {
		if isCount(path) {
			withData := slices.DeleteFunc(slices.Clone(lacking), func(paths []string) bool { return isAmong(path, paths) })
			v = append(v, make([]float64, len(withData)-len(v))...)
		}
		figures[path] = EstimateOf(v)
	}
	return figures
}

// isCount reports whether a figure is 0 where the JSON leaves it out. A time or a fairness is then unknown.
func isCount(path string) bool {
	return !strings.Contains(path+".", "_ms.") && !strings.HasSuffix(path, ".fairness")
}

// hasOwnerOf reports whether the run has the class or the link that a figure is about.
func (s Summary) hasOwnerOf(path string) bool {
	parts := strings.SplitN(path, ".", 3)
	_, isClass := s.Traffic[parts[1]]
	_, isLink := s.Links[parts[1]]
	return parts[0] == "traffic" && isClass || parts[0] == "links" && isLink
}

// releasedZeros lists the figures with no data in a run of the first release.
// Its JSON had them as 0 in a study's means too, and they stay there.
func (p Point) releasedZeros() (paths []string) {
	s := p.Runs[0].Summary
	if s.NoData != nil {
		return nil
	}
	lacking := s.lacking()
	for path := range s.fields() {
		if isAmong(path, lacking) {
			paths = append(paths, path)
		}
	}
	return paths
}
