package reproduce

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/loadgate/loadgate/testbed/internal/result"
)

// Claim is a statement, beside our measurement of it.
type Claim struct {
	Paper string `json:"paper"`
	Claim string `json:"claim"`
	Basis Basis  `json:"basis"`
	// Published begins with "none" unless the Basis is the paper.
	Published Statement `json:"published"`
	// Measured is a mean over so many Runs; it is nil if the thing to measure never happened.
	Measured *float64 `json:"measured"`
	Runs     int      `json:"runs"`
	// CI95 is half the width of its confidence interval. It is nil for a single
	// run, and for one figure that is drawn from all the runs, such as the worst.
	CI95      *float64 `json:"ci95"`
	Tolerance Range    `json:"tolerance"`
	Verdict   Verdict  `json:"verdict"`
	// Holds says that the Verdict is that.
	Holds bool `json:"holds"`
	// Reason is given for a claim that does not hold, and Support says what it rests on.
	Reason  string  `json:"reason,omitempty"`
	Support Support `json:"support,omitempty"`
}

// Basis is whose statement a claim is.
type Basis string

// The bases.
const (
	Paper  Basis = "paper"
	Model  Basis = "model"  // a separate model of the paper, or a formula
	Target Basis = "target" // loadgate's own
)

// Verdict is where a claim's confidence interval lies.
type Verdict string

// The verdicts.
const (
	Holds    Verdict = "holds"   // all within the tolerance
	Differs  Verdict = "differs" // all outside it
	TooClose Verdict = "too close to tell"
)

// Support is what a reason rests on.
type Support string

// The kinds of support.
const (
	Tested Support = "tested" // a run, whose figure the reason gives, bears it out
	Guess  Support = "guess"
)

// Statement is what a paper says. In JSON it is a number if it is just that, and otherwise text.
type Statement string

// ours stands for the published value of a target that is loadgate's own.
const ours Statement = "none; our target"

func figure(x float64) Statement { return Statement(strconv.FormatFloat(x, 'f', -1, 64)) }

// MarshalJSON implements json.Marshaler.
func (s Statement) MarshalJSON() ([]byte, error) {
	if x, err := strconv.ParseFloat(string(s), 64); err == nil {
		return json.Marshal(x)
	}
	return json.Marshal(string(s))
}

// UnmarshalJSON implements json.Unmarshaler.
func (s *Statement) UnmarshalJSON(data []byte) error {
	*s = Statement(data)
	if !strings.HasPrefix(string(data), `"`) {
		return nil
	}
	return json.Unmarshal(data, (*string)(s))
}

// Range is the values for which a claim holds. A nil end is open.
type Range struct {
	Min *float64 `json:"min,omitempty"`
	Max *float64 `json:"max,omitempty"`
}

func atLeast(x float64) Range { return Range{Min: &x} }
func atMost(x float64) Range  { return Range{Max: &x} }
func between(low, high float64) Range {
	return Range{new(result.Round(low)), new(result.Round(high))}
}
func near(x, margin float64) Range { return between(x-margin, x+margin) }

// withinTwice suits a published rate of rare events. The last digit is what a published 0 may hide.
func withinTwice(x, lastDigit float64) Range {
	if x == 0 {
		return atMost(lastDigit)
	}
	return between(x/2, 2*x)
}

func (r Range) contains(x float64) bool {
	return x >= *cmp.Or(r.Min, &x) && x <= *cmp.Or(r.Max, &x)
}

// judge places an interval.
func (r Range) judge(low, high float64) Verdict {
	switch {
	case r.contains(low) && r.contains(high):
		return Holds
	case r.Min != nil && high < *r.Min, r.Max != nil && low > *r.Max:
		return Differs
	}
	return TooClose
}

func (r Range) String() string {
	switch {
	case r.Min == nil:
		return "at most " + digits(*r.Max)
	case r.Max == nil:
		return "at least " + digits(*r.Min)
	}
	return digits(*r.Min) + " to " + digits(*r.Max)
}

// judge gives a claim its figures and its verdict.
func judge(measured samples, tolerance Range) Claim {
	e := measured.estimate()
	c := Claim{Measured: finite(e.Mean), Runs: e.Runs, CI95: finite(e.CI95), Tolerance: tolerance, Verdict: Differs}
	if c.Measured != nil {
		margin := *cmp.Or(c.CI95, new(0.0))
		c.Verdict = tolerance.judge(e.Mean-margin, e.Mean+margin)
	}
	return c
}

func finite(x float64) *float64 {
	if math.IsNaN(x) || math.IsInf(x, 0) {
		return nil
	}
	return &x
}

func (c Claim) interval() string {
	switch {
	case c.Measured == nil:
		return "never"
	case c.CI95 == nil:
		return digits(*c.Measured)
	}
	return fmt.Sprintf("%s ±%s (n=%d)", digits(*c.Measured), significant(*c.CI95, 2), c.Runs)
}

func digits(x float64) string { return significant(x, 4) }

func significant(x float64, n int) string {
	rounded, _ := strconv.ParseFloat(fmt.Sprintf("%.*g", n, x), 64)
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}
