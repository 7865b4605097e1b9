package sim

import (
	"bytes"
	"cmp"
	"fmt"
	"hash/maphash"
	"slices"
	"testing"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/test/audit"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/units"
)

func TestTheSummaryAgreesWithThePackets(t *testing.T) {
	for name, text := range map[string]string{"reserved": audit.Reserved, "end to end": audit.EndToEnd} {
		t.Run(name, func(t *testing.T) {
			w, err := newWorld(load(t, text))
			if err != nil {
				t.Fatal(err)
			}
			capture := audit.Capture{}
			for _, link := range w.scenario.Network.Links {
				w.ports[link].tap, w.ports[link.Peer].tap = tapInto(capture, link.Link.Name, link.Link.Rate), tapInto(capture, link.Link.Name, 0)
			}
			r, err := w.run(t.Context(), func(result.Progress) {})
			if err != nil {
				t.Fatal(err)
			}
			for _, packets := range capture {
				slices.SortStableFunc(packets, func(a, b audit.Packet) int { return cmp.Compare(a.At, b.At) })
			}
			summary := map[string]float64{}
			for path, e := range (result.Point{Runs: []*result.Result{r}}).Figures() {
				summary[path] = e.Mean
			}
			// The fast links take microseconds, in which a packet can cross into the next period.
			capture.Check(t, summary, audit.Slack{Share: 1e-5, Count: 0.01, Ms: 0.01})
		})
	}
}

var idSeed = maphash.MakeSeed()

// tapInto notes a packet at the start of its transmission. The way back has no rate.
func tapInto(capture audit.Capture, link string, rate units.Rate) func(packet, time.Duration, ecn.Codepoint) {
	return func(p packet, left time.Duration, c ecn.Codepoint) {
		const segment, segments = 1460, 42 // of a transfer
		seen := audit.Packet{
			At: left, Back: rate == 0, Flow: p.flow, Size: int(p.size), ECN: c, Payload: bytes.Clone(p.message),
			ID: maphash.String(idSeed, fmt.Sprint(p.flow, p.sent, p.seq, string(p.message))),
		}
		if !seen.Back {
			seen.At -= rate.TimeFor(units.Size(p.size))
		}
		if p.flow.Protocol == iphdr.TCP {
			seen.Offset, seen.Data, seen.AcksAll = int(p.seq)*segment, seen.Size-40, p.seq == segments
		}
		capture[link] = append(capture[link], seen)
	}
}
