package testbed

import (
	"cmp"
	"math/big"
	"regexp"
	"strings"

	"github.com/loadgate/loadgate/internal/base/setting"
)

const quantityPattern = `(\d{1,15}(?:\.\d{1,9})?) ?([A-Za-zµ/]*)`

// rangePattern is FROM..TO:STEP, or FROM:TO:STEP. The step is 1 if it is left out.
var rangePattern = regexp.MustCompile(`^` + quantityPattern + `\s*(?:\.\.|:)\s*` + quantityPattern + `(?:\s*:\s*` + quantityPattern + `)?$`)

// expandRange returns the values of a range, or else the text itself.
func expandRange(text string) (values []string, err error) {
	match := rangePattern.FindStringSubmatch(text)
	if match == nil {
		return []string{text}, nil
	}
	const cure = "write FROM..TO:STEP with one unit, as in 0.5..0.9:0.1 or 10..50ms:20"
	unit := cmp.Or(match[2], match[4], match[6])
	var numbers [3]*big.Rat // exact, so that 0.1 steps reach 0.3
	for i := range numbers {
		numbers[i], _ = new(big.Rat).SetString(cmp.Or(match[1+2*i], "1"))
		if cmp.Or(match[2+2*i], unit) != unit {
			return nil, setting.Errorf("sweep", "%q mixes units; %s", text, cure)
		}
	}
	from, to, step := numbers[0], numbers[1], numbers[2]
	for x := from; x.Cmp(to) <= 0 && step.Sign() > 0 && len(values) <= MaxRuns; x.Add(x, step) {
		values = append(values, strings.TrimSuffix(strings.TrimRight(x.FloatString(9), "0"), ".")+unit)
	}
	return values, cmp.Or(
		setting.Require(len(values) > 1, "sweep", "%q does not rise by its step from the first value to the last; %s", text, cure),
		setting.Require(len(values) <= MaxRuns, "sweep", "%q has more than %d values, which is the limit; take larger steps", text, MaxRuns),
	)
}
