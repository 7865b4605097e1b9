package lcg

import "time"

// An idle path's report covers a few packets of signalling, and so few marks can
// all be missing by luck. A request then waits while more signalling goes out.
const (
	// leastSample will do unless a few marks more would refuse the request.
	leastSample, closeSample = 32, 100
	// At sampleGap they take no more than a call does.
	sampleGap  = 15 * time.Millisecond
	sampleWait = 2 * time.Second
)

func (g *Gateway) sampleLacks(w *way) int {
	c, wanted := &g.config, leastSample
	if c.levelOf(w, w.report) <= c.Limit() && c.levelOf(w, cautious(w.report)) > c.Limit() {
		wanted = closeSample
	}
	return min(wanted, c.Window) - int(w.report.Packets)
}

// needsSample reports whether a request is to wait for a larger sample, and sends for one.
func (g *Gateway) needsSample(now time.Duration, w *way, since time.Duration) bool {
	c := &g.config
	if c.PathLoad != Gauge || !c.SurgeGuard || g.sampleLacks(w) <= 0 && !g.marksAreStale(now, w) || now-since >= sampleWait {
		return false
	}
	w.sampleUntil, w.waiting = since+sampleWait, true
	g.hurry(now, w)
	return true
}

// advanceSampling sends Load messages for a sample, unless gauges will bring it.
func (g *Gateway) advanceSampling(now time.Duration, w *way) {
	if len(w.lanes) > 0 || now >= w.sampleUntil || g.sampleLacks(w) <= 0 && !g.marksAreStale(now, w) {
		return
	}
	if now-w.peer.lastSent >= sampleGap {
		g.sendLoad(now, w.peer)
	}
	g.wayTimers.Set(&w.timer, w.peer.lastSent+sampleGap)
}
