package testbed

import (
	"slices"
	"strings"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

// Sweep is a key to vary, and its values.
type Sweep struct {
	Key    string   `json:"key"`
	Values []string `json:"values"`
}

// ParseSweep reads KEY=A,B,C. Commas inside braces, brackets or quotes belong
// to a value. A value such as 0.5..0.9:0.1 stands for that range, in those steps.
func ParseSweep(text string) (Sweep, error) {
	key, list, _ := strings.Cut(text, "=")
	sweep := Sweep{Key: strings.TrimSpace(key)}
	depth, start := 0, 0
	var quote rune
	for i, r := range list + "," {
		switch {
		case quote != 0:
			if r == quote {
				quote = 0
			}
		case r == '"' || r == '\'':
			quote = r
		case r == '{' || r == '[':
			depth++
		case r == '}' || r == ']':
			depth--
		case r == ',' && depth == 0:
			sweep.Values, start = append(sweep.Values, strings.TrimSpace(list[start:i])), i+1
		}
	}
	if sweep.Key == "" || start <= len(list) || slices.Contains(sweep.Values, "") {
		return sweep, setting.Errorf("sweep", "%q is not KEY=A,B,C; write, for example, control.threshold=0.5,0.8", text)
	}
	var values []string
	for _, value := range sweep.Values {
		expanded, err := expandRange(value)
		if err != nil {
			return sweep, err
		}
		values = append(values, expanded...)
	}
	sweep.Values = values
	return sweep, nil
}

func validateSweeps(sweeps []Sweep) error {
	for i, s := range sweeps {
		if slices.ContainsFunc(sweeps[:i], func(earlier Sweep) bool { return earlier.Key == s.Key }) {
			return setting.Errorf("sweep", "%s is swept twice; give all its values at once", s.Key)
		}
		if len(s.Values) == 0 || len(slices.Compact(slices.Sorted(slices.Values(s.Values)))) < len(s.Values) {
			return setting.Errorf("sweep", "%s needs values that all differ; to run one again, use repeat", s.Key)
		}
	}
	return nil
}

// product returns every combination, with the last sweep changing fastest.
func product(sweeps []Sweep) [][]result.Setting {
	all := [][]result.Setting{nil}
	for _, sweep := range sweeps {
		var longer [][]result.Setting
		for _, settings := range all {
			for _, value := range sweep.Values {
				longer = append(longer, append(slices.Clone(settings), result.Setting{Key: sweep.Key, Value: value}))
			}
		}
		all = longer
	}
	return all
}
