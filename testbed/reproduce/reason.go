package reproduce

import (
	"fmt"

	"github.com/loadgate/loadgate/testbed"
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
	e.add(Paper, text, published, measured, tolerance, why)
}

// model judges what a separate model of the paper gives.
func (e *experiment) model(text string, measured samples, tolerance Range, why ...reason) {
	e.add(Model, text, "none; from a model", measured, tolerance, why)
}

// target judges what loadgate sets itself.
func (e *experiment) target(text string, measured samples, tolerance Range, why ...reason) {
	e.add(Target, text, ours, measured, tolerance, why)
}

func (e *experiment) add(basis Basis, text string, published Statement, measured samples, tolerance Range, why []reason) {
	c := judge(measured, tolerance)
	c.Paper, c.Basis, c.Claim, c.Published = e.paper, basis, text, published
	switch {
	case c.Holds:
	case c.Measured != nil && tolerance.contains(*c.Measured):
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
