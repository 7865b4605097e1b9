// Package units holds the quantities that loadgate computes with, and reads
// them as people write them. Rates and sizes count IP bytes throughout.
package units

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// scale is a unit's name and its worth in the base unit.
type scale struct {
	name  string
	worth int64
}

// split separates "2.5 Mbit" into 2.5 and "Mbit".
func split(text string) (number float64, unit string, ok bool) {
	text = strings.TrimSpace(text)
	end := strings.IndexFunc(text, func(r rune) bool { return r != '.' && (r < '0' || r > '9') })
	if end < 0 {
		end = len(text)
	}
	number, err := strconv.ParseFloat(text[:end], 64)
	return number, strings.Join(strings.Fields(text[end:]), ""), err == nil
}

// largest bounds every quantity, so that a float64 holds it exactly.
const largest = 1e15

// times returns number times the worth of the named unit.
func times(number float64, unit string, scales []scale) (int64, bool) {
	for _, s := range scales {
		if strings.EqualFold(unit, s.name) {
			product := math.Round(number * float64(s.worth))
			return int64(product), product <= largest
		}
	}
	return 0, false
}

// format writes n exactly, in the first of the scales that it fills.
func format(n int64, scales []scale) string {
	s := scales[len(scales)-1]
	for _, candidate := range scales {
		if n >= candidate.worth {
			s = candidate
			break
		}
	}
	return strconv.FormatFloat(float64(n)/float64(s.worth), 'f', -1, 64) + s.name
}

// rounded writes n to three digits, but with no fraction of the base unit.
func rounded(n int64, scales []scale) string {
	base := len(scales) - 1
	for _, s := range scales[:base] {
		if v := float64(n) / float64(s.worth); v >= 0.9995 {
			return strings.TrimSuffix(fmt.Sprintf("%#.3g", v), ".") + " " + s.name
		}
	}
	return fmt.Sprint(n, " ", scales[base].name)
}
