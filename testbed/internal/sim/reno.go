package sim

// reno is the window of RFC 5681, for a sender with SACK.
type reno struct{}

func (reno) acked(s *sackSender, a acknowledged)     { s.grow(a.segments, 1/s.window) }
func (reno) congested(s *sackSender, _ bool) float64 { return s.window / 2 }
