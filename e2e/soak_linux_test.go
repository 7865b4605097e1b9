package e2e

import (
	"flag"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"
)

var soak = flag.Duration("soak", 0, "how long TestSoak lasts, such as 20m")

// TestSoak starts and ends 40 flows a second on each data path, with 200 running.
func TestSoak(t *testing.T) {
	if *soak == 0 {
		t.Skip("it needs a length, as in -soak 20m -timeout 30m")
	}
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newDomain(t, datapath, metricsKey+quickRefresh)
		n.daemons["core"].stop(syscall.SIGTERM)
		n.node("core", bottleneck+metricsKey)
		h, readings := newCallers(n), map[string][]float64{}
		const running = 200
		h.dial(0, running)
		defer h.talk(running / 4)()
		for i, end := running, time.Now().Add(*soak); time.Now().Before(end); i++ {
			h.dial(i, i+1)
			if i >= running+running/4 { // those that talk stay
				h.driver.Do(func(now time.Duration) { h.sender.HangUp(now, callFlow(i-running)) })
			}
			time.Sleep(24 * time.Millisecond)
			if i%200 == 0 {
				n.readGauges(readings)
			}
		}
		t.Logf("%d flows admitted, %d failed", h.admitted.Load(), h.failed.Load())
		for _, name := range slices.Sorted(maps.Keys(readings)) {
			values := readings[name]
			quarter := len(values) / 4
			early, late := slices.Max(values[quarter:2*quarter]), slices.Max(values[3*quarter:])
			near(t, fmt.Sprintf("%s, at most %.0f in the second quarter; in the last", name, early), late, early, 0.1*early+2)
		}
	})
}

var gauges = regexp.MustCompile(`(?m)^(process_resident_memory_bytes|process_open_fds|go_goroutines|loadgate_datapath_entries|loadgate_rsvp_flows) (\S+)$`)

func (n *network) readGauges(readings map[string][]float64) {
	for _, node := range []string{"in", "core", "out"} {
		for _, match := range gauges.FindAllStringSubmatch(string(n.scrape(node)), -1) {
			value, err := strconv.ParseFloat(match[2], 64)
			must(n.t, err)
			readings[node+" "+match[1]] = append(readings[node+" "+match[1]], value)
		}
	}
}
