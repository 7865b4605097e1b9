package traffic

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/units"
)

// connections is a flow over TCP: one transfer, or a web user's page after page.
type connections struct {
	*flow
	open Connection // nil between pages
	// seen is its state when it was last counted, at a time.
	seen   TCPState
	seenAt time.Duration
}

func newConnections(now time.Duration, f *flow) *connections {
	c := &connections{flow: f}
	if f.class.Source == scenario.Web {
		now += scale(readingTime(f.rng), f.rng.Float64()) // users do not all click at once
	}
	c.sleepUntil(now)
	return c
}

func (c *connections) wake(now, _ time.Duration) {
	h, size := c.host, c.class.Size
	if cv := c.class.SizeCV; cv > 0 && size > 0 {
		size = units.Size(max(float64(size)*lognormal(cv, c.rng), 1))
	}
	if c.class.Source == scenario.Web {
		port, err := h.ports.take()
		h.fail(c.class, err)
		h.ports.release(c.id.Src.Port())
		c.id.Src, size = netip.AddrPortFrom(c.id.Src.Addr(), port), pageSize(c.rng)
		if c.class.Size > 0 {
			size = units.Size(max(float64(size)*float64(c.class.Size)/meanPage, 1))
		}
	}
	c.sleepUntil(c.end)
	open, err := h.network.Connect(c.class, c.id, size, func(done time.Duration) {
		c.count(done)
		c.open = nil
		if done < h.end {
			h.tally(c.class, done).Transfer.Add(done - now)
		}
		if c.class.Source == scenario.Web {
			c.sleepUntil(done + readingTime(c.rng))
		} else {
			c.record.Completed = done < h.end
			c.close(done)
		}
	})
	h.fail(c.class, err)
	if err == nil {
		c.open, c.seen, c.seenAt = open, TCPState{}, now
	}
}

// count adds to the record what the connection has done since it was last seen.
func (c *connections) count(now time.Duration) {
	if now > c.host.end {
		return
	}
	state, r := c.open.State(), &c.record
	if c.seenAt >= c.host.scenario.Warmup {
		r.Sent += state.Sent - c.seen.Sent
		r.Resent += state.Resent - c.seen.Resent
		r.Acked += withHeaders(c.class, state.Acked-c.seen.Acked)
		if state.RTT > 0 {
			r.RTT, r.RTTSamples = r.RTT+state.RTT, r.RTTSamples+1
		}
	}
	c.seen, c.seenAt = state, now
}

func (c *connections) sample(at time.Duration) {
	if c.open == nil {
		return
	}
	c.count(at)
	if c.seen.RTT > 0 {
		c.host.gauges[c.class.Index].Merge(Gauge{Connections: 1, RTT: c.seen.RTT, Window: c.seen.Window})
	}
}

func (c *connections) stop(now time.Duration) {
	if c.open != nil {
		c.count(now)
		c.open.Abort()
	}
}

// lognormal draws a number with the mean 1.
func lognormal(cv float64, rng *rand.Rand) float64 {
	sigma := math.Sqrt(math.Log1p(cv * cv))
	return math.Exp(sigma*rng.NormFloat64() - sigma*sigma/2)
}

// The web user follows Table 1 of Kelly, "An ECN Probe-Based Connection
// Acceptance Control" (2001).

func readingTime(rng *rand.Rand) time.Duration { return scale(time.Second, paretoFrom(1, 1.5, rng)) }

const meanPage = (1 + 1.70) * 8070

// pageSize sums the page and its embedded files. The table's mean of 1.70 files
// is that of a real number, so it is rounded at random, which keeps the mean.
func pageSize(rng *rand.Rand) (size units.Size) {
	embedded := int(min(paretoFrom(1, 2.43, rng)+rng.Float64(), 1e4))
	for range 1 + embedded {
		size += units.Size(min(paretoFrom(800, 1.11, rng), 1e12))
	}
	return size
}

func paretoFrom(least, shape float64, rng *rand.Rand) float64 {
	return least * math.Pow(1-rng.Float64(), -1/shape)
}
