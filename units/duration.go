package units

import (
	"fmt"
	"strings"
	"time"
)

var longTimeUnits = strings.NewReplacer("min", "m", "sec", "s")

// ParseDuration reads "250ms", "1.5 s" or "2min", in any letter case. It
// refuses negative times, and bare numbers other than 0.
func ParseDuration(text string) (time.Duration, error) {
	words := strings.Fields(strings.ToLower(text))
	d, err := time.ParseDuration(longTimeUnits.Replace(strings.Join(words, "")))
	if err != nil || d < 0 {
		return 0, fmt.Errorf("%q is not a time; write one with its unit, such as \"250ms\" or \"50s\"", text)
	}
	return d, nil
}
