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
	abort func()
}

func newConnections(now time.Duration, f *flow) *connections {
	c := &connections{flow: f, abort: func() {}}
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
	abort, err := h.network.Connect(c.class, c.id, size, func(done time.Duration) {
		if done < h.end {
			h.tally(c.class, done).Transfer.Add(done - now)
		}
		if c.class.Source == scenario.Web {
			c.sleepUntil(done + readingTime(c.rng))
		} else {
			c.close(done)
		}
	})
	h.fail(c.class, err)
	if err == nil {
		c.abort = abort
	}
}

func (c *connections) stop() { c.abort() }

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
