package sim

// dctcp is Data Center TCP (RFC 8257). It backs off by the share of its segments
// that are marked. Like the scalable controls of L4S it paces them (RFC 9331 §4.3).
type dctcp struct{ alpha, all, marked float64 }

func (d *dctcp) acked(s *sackSender, a acknowledged) {
	d.all += float64(a.segments)
	if a.marked {
		d.marked += float64(a.segments)
	}
	if a.newRound {
		d.alpha += (d.marked/d.all - d.alpha) / 16
		d.all, d.marked = 0, 0
	}
	s.grow(a.segments, 1/s.window)
	gain := 1.2
	if s.window < s.threshold/2 {
		gain = 2
	}
	s.pace = gain * max(s.window, float64(s.flight)) / s.srtt.Seconds()
}

func (d *dctcp) congested(s *sackSender, byLoss bool) float64 {
	if byLoss {
		return s.window / 2
	}
	return s.window * (1 - d.alpha/2)
}
