//go:build unix

package sim

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/base/table"
)

// mesh has calls from each ingress to each egress, across one link that grows with their number.
// A pair has four thin calls at a time, each for a few seconds, so that signalling is most of the work.
func mesh(ingresses, egresses int) string {
	var hosts, gateways, wires, rest []string
	side := func(name, core string, count int) {
		for i := range count {
			hosts, gateways = append(hosts, fmt.Sprintf("'%s%d'", name, i)), append(gateways, fmt.Sprintf("'g%s%d'", name, i))
			wires = append(wires, fmt.Sprintf("['%s%d', 'g%[1]s%[2]d', '%s']", name, i, core))
		}
	}
	side("a", "west", ingresses)
	side("b", "east", egresses)
	for i := range ingresses * egresses {
		rest = append(rest, fmt.Sprintf("traffic.t%d = {from = 'a%d', to = 'b%d', rate = '8kbit', packet = 200, arrivals = 'poisson', every = '1s', hold = '4s'}", i, i/egresses, i%egresses))
	}
	return fmt.Sprintf("duration = '20s'\nhosts = [%s]\ngateways = [%s]\nwires = [%s]\nlink.l = {from = 'west', to = 'east', rate = '%dkbit', delay = '5ms', aqm = 'lbm'}\n%s",
		strings.Join(hosts, ", "), strings.Join(gateways, ", "), strings.Join(wires, ", "), 200*ingresses*egresses, strings.Join(rest, "\n"))
}

// BenchmarkPairs gives the CPU time of a mesh, beside one with a tenth of its pairs in the same round.
func BenchmarkPairs(b *testing.B) {
	sizes := [][2]int{{2, 5}, {10, 10}, {25, 40}}
	times := make([][]time.Duration, len(sizes))
	for b.Loop() {
		for i, size := range sizes {
			// Small ones are repeated, so that each is timed for as long.
			text, repeats, start := mesh(size[0], size[1]), 1000/(size[0]*size[1]), cpuTime()
			for range repeats {
				if t := run(b, text).traffic("t0"); t.Admitted == 0 || t.Blocked > t.Admitted/10 {
					b.Fatalf("the calls do not run: %+v", t)
				}
			}
			times[i] = append(times[i], (cpuTime()-start)/time.Duration(repeats))
		}
	}
	results := table.New("pairs", "CPU for 20 s", "times the row above")
	for i, size := range sizes {
		var ratios []float64
		for round, took := range times[i] {
			ratios = append(ratios, float64(took)/float64(times[max(i-1, 0)][round]))
		}
		results.Add(fmt.Sprint(size[0]*size[1]), slices.Sorted(slices.Values(times[i]))[len(ratios)/2].Round(time.Millisecond).String(), fmt.Sprintf("%.1f", slices.Sorted(slices.Values(ratios))[len(ratios)/2]))
	}
	results.Write(os.Stdout)
}
