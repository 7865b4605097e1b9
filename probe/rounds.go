package probe

import (
	"math"
	"time"

	"github.com/loadgate/loadgate/internal/base/timers"
	"github.com/loadgate/loadgate/units"
)

// rounds is the protocol of Kelly's §4.
type rounds struct {
	*Prober
	current    float64 // the rate, in bit/s; 0 until the first echo
	next, last time.Duration
	// The round began with this probe, and with these counts.
	firstSeq, receivedBefore, marksBefore int
	stage                                 stage
}

type stage uint8

const (
	growing stage = iota
	penultimate
	final
)

func (r *rounds) due() time.Duration { return r.next }

func (r *rounds) gap() time.Duration { return units.Rate(max(r.current, 1)).TimeFor(r.packet) }

func (r *rounds) sent(now time.Duration) {
	r.last, r.next = now, timers.Never
	if r.current > 0 {
		r.next = now + r.gap()
	}
}

func (r *rounds) timeOut() Verdict {
	if r.result.Received == 0 {
		return NoAnswer
	}
	return Lossy
}

func (r *rounds) echo(now time.Duration, e echo) Verdict {
	seen, limit := r.result, r.config.MarkLimit
	switch {
	case seen.Bleached:
		return Bleached
	case seen.Lost > 0:
		return Lossy
	case aborts(seen.Marks, seen.Received, limit):
		return Marked
	case r.stage != final:
		if int(e.seq) >= r.firstSeq {
			r.nextRound(now)
		}
		return ""
	case seen.Received-r.receivedBefore < int(math.Ceil(1/limit-slack)):
		return ""
	case exceeds(seen.Marks, seen.Received, limit):
		return Marked
	}
	return Admitted
}

func (r *rounds) nextRound(now time.Duration) {
	seen := r.result
	if r.current == 0 {
		r.current = float64(units.RateOf(r.packet, seen.RTT))
	}
	r.current *= 2 - float64(seen.Marks-r.marksBefore)/float64(max(seen.Received-r.receivedBefore, 1))
	if r.stage == penultimate || r.current >= float64(r.rate) {
		r.current = float64(r.rate)
		r.stage++
	}
	r.firstSeq, r.receivedBefore, r.marksBefore, r.next = seen.Sent, seen.Received, seen.Marks, max(now, r.last+r.gap())
}

// slack keeps rounding from moving a count that lies exactly on a limit.
const slack = 1e-9

// aborts is Eq. 1.
func aborts(marks, packets int, limit float64) bool { return exceeds(marks-1, packets, limit) }

func exceeds(marks, packets int, limit float64) bool {
	return float64(marks) > limit*float64(packets)+slack
}

// Blocking is Appendix B: for probes that are each marked with the chance p, the
// chance of giving up early within so many echoes (Eq. 3), and that of a refusal
// if the verdict comes then (Eq. 4).
func Blocking(limit float64, echoes int, p float64) (early, refused float64) {
	chance := make([]float64, echoes+1) // of still going on, by the number of marks
	chance[0] = 1
	for k := 1; k <= echoes; k++ {
		for marks := k; marks >= 0; marks-- {
			chance[marks] *= 1 - p
			if marks > 0 {
				chance[marks] += p * chance[marks-1]
			}
			if aborts(marks, k, limit) {
				early, chance[marks] = early+chance[marks], 0
			}
		}
	}
	refused = early
	for marks, c := range chance {
		if exceeds(marks, echoes, limit) {
			refused += c
		}
	}
	return early, refused
}

// NominalTime is Eq. 2, the paper's estimate of the time to a verdict. It leaves
// out the echoes that the final round waits for, and so is short of the protocol's.
func NominalTime(rate units.Rate, packet units.Size, rtt time.Duration, p float64) time.Duration {
	growth := math.Log(float64(rate.SizeIn(rtt))/float64(packet)) / math.Log(2-p)
	return time.Duration(max(math.Ceil(growth), 0)+2) * rtt
}
