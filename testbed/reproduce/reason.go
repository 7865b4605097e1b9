package reproduce

import (
	"fmt"

	"gonum.org/v1/gonum/floats"

	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

// reason says why a figure is outside its tolerance. It is called only if it is.
type reason func() (text string, support Support)

func guess(text string) reason {
	return func() (string, Support) { return "A guess: " + text, Guess }
}

// tested stands only if a trial's figure is as it expects. The reason gives that figure either way.
func tested(text, trial string, expected Range, measure func() samples) reason {
	return func() (string, Support) {
		c := judge(measure(), expected)
		evidence := fmt.Sprintf("%s %s: %s (expected: %s).", text, trial, c.interval(), expected)
		switch c.Verdict {
		case Holds:
			return "Tested: " + evidence, Tested
		case TooClose:
			return "A guess, whose test is too close to tell: " + evidence, Guess
		}
		return "A guess that its test does not bear out: " + evidence, Guess
	}
}

// claim judges what the paper says.
func (e *experiment) claim(text string, published Statement, measured samples, tolerance Range, why ...reason) {
	e.add(Paper, text, published, judge(measured, tolerance), why)
}

// claimOfFew is claim for a percentage of few trials. If none of them has had the event, the
// seeds show no spread, and the interval is that of the rule of three.
func (e *experiment) claimOfFew(text string, published Statement, percent, trials samples, tolerance Range) {
	c := judge(percent, tolerance)
	if c.Measured != nil && *c.Measured == 0 {
		c.CI95 = finite(result.Round(100 * 3 / floats.Sum(trials)))
		c.Verdict = tolerance.judge(0, *c.CI95)
	}
	e.add(Paper, text, published, c, nil)
}

// model judges what a separate model of the paper gives.
func (e *experiment) model(text string, measured samples, tolerance Range, why ...reason) {
	e.add(Model, text, "none; from a model", judge(measured, tolerance), why)
}

// target judges what loadgate sets itself.
func (e *experiment) target(text string, measured samples, tolerance Range, why ...reason) {
	e.add(Target, text, ours, judge(measured, tolerance), why)
}

func (e *experiment) add(basis Basis, text string, published Statement, c Claim, why []reason) {
	c.Paper, c.Basis, c.Claim, c.Published, c.Holds = e.paper, basis, text, published, c.Verdict == Holds
	switch {
	case c.Holds:
	case c.Measured != nil && c.Tolerance.contains(*c.Measured):
		c.Reason = "The mean is within the tolerance, but its interval is not."
	case len(why) > 0 && e.options.Engine == testbed.Sim:
		c.Reason, c.Support = why[0]()
	case e.warnings != nil:
		c.Reason, c.Support = guess("a run of this experiment has a warning, which may be the cause.")()
	default:
		c.Reason = "The cause is not known."
	}
	e.claims = append(e.claims, c)
}
