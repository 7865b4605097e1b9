package sim

import "time"

// ledbat is LEDBAT (RFC 6817), with the target and gain that RFC 7928 §5.4 recommends.
// It reads the queue from the round trip, and so also yields to one on the way back.
type ledbat struct{ reno }

const ledbatTarget, ledbatGain = 5 * time.Millisecond, 10

func (ledbat) acked(s *sackSender, a acknowledged) {
	if s.reducing || a.rtt == 0 {
		return
	}
	offTarget := 1 - float64(a.rtt-s.minRTT)/float64(ledbatTarget)
	// It may fall by its gain, but never grows faster than TCP (§2.5).
	s.window = max(s.window+min(ledbatGain*offTarget, 1)*float64(a.segments)/s.window, 2)
}
