package probe

import (
	"math"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/loadgate/loadgate/internal/base/timers"
)

// fixed is a probe of a fixed length at the flow's own rate.
type fixed struct {
	*Prober
	first time.Duration
}

func (f *fixed) planned() int {
	return max(int(math.Round(float64(f.config.Length)/float64(f.rate.TimeFor(f.packet)))), 1)
}

func (f *fixed) due() time.Duration {
	if f.result.Sent >= f.planned() {
		return timers.Never
	}
	return f.first + time.Duration(f.result.Sent)*f.rate.TimeFor(f.packet)
}

func (*fixed) sent(time.Duration) {}

func (f *fixed) echo(_ time.Duration, e echo) Verdict {
	if int(e.seq) < f.planned()-1 {
		return ""
	}
	return f.decide()
}

// timeOut takes all the probes since the last echo as lost.
func (f *fixed) timeOut() Verdict {
	f.result.Lost = f.result.Sent - f.result.Received
	if f.result.Received == 0 {
		return NoAnswer
	}
	return f.decide()
}

// oneInFour is the quantile of the normal distribution that is exceeded that often.
const oneInFour = 0.6745

func (f *fixed) decide() Verdict {
	r, c := &f.result, f.config
	n := float64(r.Received + r.Lost)
	loss, marked := float64(r.Lost)/n, float64(r.Marks)/float64(r.Received)
	parity, enough := Parity(loss+oneInFour*math.Sqrt(loss*(1-loss)/n), c.LossTarget, *c.MaxParity)
	switch {
	case marked > c.MarkLimit:
		return Marked
	case !enough:
		return Lossy
	case marked > c.MarkLimit/(1+float64(parity)/Block): // it would cause that many more marks
		return Marked
	}
	r.Parity = parity
	return Admitted
}

// Residual returns the loss that is left if packets are lost independently, and
// each Block has so many of parity.
func Residual(loss float64, parity int) (left float64) {
	if loss <= 0 || loss >= 1 {
		return min(max(loss, 0), 1)
	}
	lost := distuv.Binomial{N: float64(Block + parity), P: loss}
	for j := float64(parity + 1); j <= lost.N; j++ {
		left += j / lost.N * lost.Prob(j)
	}
	return left
}

// Parity returns the least, up to most, that brings a loss down to the target.
func Parity(loss, target float64, most int) (parity int, enough bool) {
	for parity := range most + 1 {
		if Residual(loss, parity) <= target*(1+slack) {
			return parity, true
		}
	}
	return 0, false
}
