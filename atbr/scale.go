package atbr

import "math"

// PaperScale is the rule as §3.4 prints it, but for never cutting a booked rate.
// It takes no account of the scale that caused the load, and so settles at
// the square root of the booked load times the target, and swings about that.
func PaperScale(target, load float64) float64 { return max(target/max(load, 1e-9), 1) }

// Feedback is what SteadyScale goes by.
type Feedback struct {
	Target, Load float64
	// Gain is the share of the error to correct in this step. A quarter for each
	// delay of the feedback does not swing.
	Gain float64
	// Limited says that some bucket has turned packets away since the last step.
	Limited bool
	// Used is the traffic carried, as a multiple of what is booked.
	Used float64
}

const (
	// Gateways that share a link would keep whatever ratio their scales began
	// with. So each aims a little lower the larger its scale: by 4.5% from 1 to 20.
	droop, droopAbout = 0.015, 4
	// idleHeadroom is how far above their use the scale stays for flows that want no more.
	idleHeadroom = 1.25
)

// SteadyScale returns the next scale, which brings the load to the target.
func SteadyScale(scale float64, f Feedback) float64 {
	step := min(f.Target*math.Pow(scale/droopAbout, -droop)/max(f.Load, 1e-9), 4)
	if !f.Limited {
		step = min(step, 1, idleHeadroom*f.Used/scale)
	}
	return max(scale*math.Pow(max(step, 0.25), f.Gain), 1)
}
