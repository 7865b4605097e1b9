package evaluate

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/loadgate/loadgate/units"
)

// The common settings of RFC 7928 §3.
const (
	roundTrip                = 100 * time.Millisecond
	linkDelay                = 2 * time.Millisecond // which leaves room for a round trip of 5 ms
	warmup, phase            = 20 * time.Second, 20 * time.Second
	packet        units.Size = 1500
)

// network writes the file of one scenario. Senders a and a2 reach b through the link from left to right.
type network struct {
	rate      units.Rate
	simulated bool
	duration  time.Duration
	// secondSender and middle add the host a2, and a router between left and right.
	secondSender, middle bool
	tables               strings.Builder
}

func (n *network) add(table string, format string, args ...any) {
	fmt.Fprintf(&n.tables, "\n[%s]\n%s\n", table, strings.ReplaceAll(fmt.Sprintf(format, args...), "; ", "\n"))
}

// link has a buffer of one round trip (§3.2).
func (n *network) link(name, from, to string, rate units.Rate, delay time.Duration) {
	n.add("link."+name, `from = %q; to = %q; rate = %q; delay = %q; buffer = %d`, from, to, rate, delay, rate.SizeIn(roundTrip))
}

// class adds one from a to b, without ECN, unless the keys say otherwise.
func (n *network) class(name, format string, args ...any) {
	keys := fmt.Sprintf(format, args...)
	for _, usual := range []string{`from = "a"`, `to = "b"`, `admit = "none"`, `ecn = false`} {
		if key, _, _ := strings.Cut(usual, " "); !strings.Contains("; "+keys, "; "+key+" ") {
			keys += "; " + usual
		}
	}
	n.add("traffic."+name, "%s", keys)
}

// bulk adds flows of NewReno with SACK, which start at random within about a second.
func (n *network) bulk(name string, count int, more ...string) {
	keys := fmt.Sprintf(`source = "tcp"; sack = true; count = %d; arrivals = "poisson"; every = %q`, count, time.Second/time.Duration(count))
	n.class(name, "%s", strings.Join(append([]string{keys}, more...), "; "))
}

// The levels of congestion: flows for each packet that the path and the buffer hold (§8.2).
const mild, medium, heavy = 0.036, 0.081, 0.114

func (n *network) flows(level float64) int { return flowsAt(level, n.rate) }

func flowsAt(level float64, rate units.Rate) int {
	return max(int(math.Round(level*2*float64(rate.SizeIn(roundTrip))/float64(packet))), 1)
}

func (n *network) web() { n.class("web", `source = "web"; sack = true; count = 6; size = "100kB"`) }
func (n *network) cbr() { n.class("cbr", `rate = %q; packet = 1000`, n.rate/10) }

// video sends about 30 frames a second, each at five times the link's rate, and a fifth of that rate on average.
func (n *network) video() {
	n.class("video", `source = "onoff"; rate = %q; packet = 1200; on = "1333us"; off = "32ms"`, 5*n.rate)
}

// alternate has the link's rate fall to a tenth and rise again, after the warm-up.
func (n *network) alternate(every time.Duration) {
	low := n.rate
	n.rate *= 10
	for i, at := 0, warmup+every; at < n.duration; i, at = i+1, at+every {
		n.add(fmt.Sprintf("event.change%04d", i+1), `at = %q; link = "bottleneck"; rate = %q; unannounced = %t`, at, [2]units.Rate{low, n.rate}[i%2], n.simulated)
	}
	n.bulk("bulk", flowsAt(mild, low))
}

func (n *network) text(description string) []byte {
	hosts, next := `"a", "b"`, "right"
	n.add("link.access", `from = "a"; to = "left"; delay = %q`, roundTrip/2-linkDelay)
	switch {
	case n.middle:
		hosts, next = hosts+`, "a2"`, "middle"
		n.add("link.access2", `from = "a2"; to = "middle"; delay = %q`, roundTrip/2)
		n.link("second", "middle", "right", n.rate, 0)
	case n.secondSender:
		hosts += `, "a2"`
		n.add("link.access2", `from = "a2"; to = "left"; delay = %q`, roundTrip/2-linkDelay)
	}
	n.link("bottleneck", "left", next, n.rate, linkDelay)
	return fmt.Appendf(nil, "description = %q\nduration = %q\nwarmup = %q\nhosts = [%s]\nwires = [[\"right\", \"b\"]]\n%s", description, n.duration, warmup, hosts, &n.tables)
}
