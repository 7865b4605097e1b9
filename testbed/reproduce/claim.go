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

// Claim is a statement of a paper, beside our measurement of it.
type Claim struct {
	Paper     string    `json:"paper"`
	Claim     string    `json:"claim"`
	Published Statement `json:"published"`
	// Measured is a mean over seeds; it is nil if the thing to measure never happened.
	Measured *float64 `json:"measured"`
	// CI95 is half the width of its confidence interval, or nil for a single run.
	CI95      *float64 `json:"ci95"`
	Tolerance Range    `json:"tolerance"`
	Holds     bool     `json:"holds"`
	// Reason is given for a claim that does not hold.
	Reason string `json:"reason,omitempty"`
}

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

func atLeast(x float64) Range         { return Range{Min: &x} }
func atMost(x float64) Range          { return Range{Max: &x} }
func between(low, high float64) Range { return Range{&low, &high} }
func near(x, margin float64) Range    { return between(result.Round(x-margin), result.Round(x+margin)) }

func (r Range) contains(x float64) bool {
	return x >= *cmp.Or(r.Min, &x) && x <= *cmp.Or(r.Max, &x)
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

func judge(paper, text string, published Statement, measured samples, tolerance Range, reason string) Claim {
	e := measured.estimate()
	c := Claim{Paper: paper, Claim: text, Published: published, Measured: finite(e.Mean), CI95: finite(e.CI95), Tolerance: tolerance}
	c.Holds = c.Measured != nil && tolerance.contains(e.Mean)
	if !c.Holds {
		c.Reason = cmp.Or(reason, "The cause is not known.")
	}
	return c
}

func finite(x float64) *float64 {
	if math.IsNaN(x) || math.IsInf(x, 0) {
		return nil
	}
	return &x
}

func (c Claim) verdict() string {
	if c.Holds {
		return "holds"
	}
	return "differs"
}

func (c Claim) interval() string {
	switch {
	case c.Measured == nil:
		return "never"
	case c.CI95 == nil:
		return digits(*c.Measured)
	}
	return digits(*c.Measured) + " ±" + significant(*c.CI95, 2)
}

func digits(x float64) string { return significant(x, 4) }

func significant(x float64, n int) string {
	rounded, _ := strconv.ParseFloat(fmt.Sprintf("%.*g", n, x), 64)
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}
