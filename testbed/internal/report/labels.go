package report

import (
	"slices"
	"strconv"
	"strings"

	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/units"
)

// Labels names each point by what sets it apart, such as "red, threshold 0.8".
func Labels(points []result.Point) []string {
	labels := make([]string, len(points))
	for i, p := range points {
		labels[i] = labelWithout(p, "")
	}
	return labels
}

func labelWithout(p result.Point, key string) string {
	var parts []string
	if p.Source != "" {
		parts = append(parts, p.Source)
	}
	for _, s := range p.Settings {
		switch name := shortKey(s.Key, p.Settings); {
		case s.Key == key:
		case name == "aqm" || name == "scheme":
			parts = append(parts, s.Value)
		default:
			parts = append(parts, name+" "+s.Value)
		}
	}
	return strings.Join(parts, ", ")
}

// shortKey returns the shortest end of a key that no other setting shares.
func shortKey(key string, settings []result.Setting) string {
	names := strings.Split(key, ".")
	for i := len(names) - 1; i > 0; i-- {
		end := "." + strings.Join(names[i:], ".")
		if !slices.ContainsFunc(settings, func(s result.Setting) bool { return s.Key != key && strings.HasSuffix(s.Key, end) }) {
			return end[1:]
		}
	}
	return key
}

// axis is a swept key whose values are all quantities of one kind.
type axis struct {
	key, label string
	values     []float64 // by point
}

// sweptAxis returns the last key that can be an axis, if any can.
func sweptAxis(points []result.Point) (axis, bool) {
	for _, s := range slices.Backward(points[0].Settings) {
		for _, kind := range quantities {
			a := axis{key: s.Key, label: shortKey(s.Key, points[0].Settings) + kind.unit}
			for _, p := range points {
				if i := slices.IndexFunc(p.Settings, func(o result.Setting) bool { return o.Key == s.Key }); i >= 0 {
					if value, err := kind.parse(p.Settings[i].Value); err == nil {
						a.values = append(a.values, value)
					}
				}
			}
			if len(a.values) == len(points) {
				return a, true
			}
		}
	}
	return axis{}, false
}

var quantities = []struct {
	unit  string
	parse func(string) (float64, error)
}{
	{"", func(text string) (float64, error) { return strconv.ParseFloat(text, 64) }},
	{" (ms)", inUnits(units.ParseDuration, 1e6)},
	{" (Mbit/s)", inUnits(units.ParseRate, 1e6)},
	{" (kB)", inUnits(units.ParseSize, 1e3)},
}

func inUnits[T ~int64](parse func(string) (T, error), unit float64) func(string) (float64, error) {
	return func(text string) (float64, error) {
		value, err := parse(text)
		return float64(value) / unit, err
	}
}

// schemeOf returns that of a link, or "" if the point lacks the link.
func schemeOf(p result.Point, link string) string {
	cables := p.Runs[0].Run.Layout.Cables
	if i := slices.IndexFunc(cables, func(c result.Cable) bool { return c.Link == link }); i >= 0 {
		return cables[i].Scheme
	}
	return ""
}

// distinctSchemes returns each point's scheme on the first link where they differ in it. If there is none, all are empty.
func distinctSchemes(points []result.Point) []string {
	for _, link := range linkNames(points) {
		schemes := make([]string, len(points))
		for i, p := range points {
			schemes[i] = schemeOf(p, link)
		}
		if slices.ContainsFunc(schemes, func(s string) bool { return s != schemes[0] }) {
			return schemes
		}
	}
	return make([]string, len(points))
}
