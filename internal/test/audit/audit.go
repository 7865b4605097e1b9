// Package audit works out a run's summary again from the packets on its cables,
// with none of the lab's own counting. Both engines are held to it.
package audit

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/rsvp"
)

// The scenarios have these links in a row. Only Narrow holds or drops packets.
const (
	Before = "before" // from the sender
	Feed   = "feed"   // to the narrow link's node
	Narrow = "narrow"
	After  = "after" // to the receiver
)

const (
	common = `
duration = "9s"
warmup = "2970ms" # when no flow starts, since a capture could put that one on either side
hosts = ["alice", "bob"]
[link]
before = { from = "alice", to = "in", rate = "10Gbit" }
feed = { from = "in", to = "core", rate = "10Gbit" }
after = { from = "out", to = "bob", rate = "10Gbit" }
`
	// Reserved has calls that are admitted, refused and ended, beside datagrams that overflow the queue.
	Reserved = `gateways = ["in", "out"]
control = { admission = "cl", termination = "flow", surge_guard = false, refresh_reduction = false }` + common + `
narrow = { from = "core", to = "out", rate = "4Mbit", delay = "10ms", aqm = { scheme = "pcn", admissible = "2Mbit", supportable = "2.2Mbit" } }
[traffic]
a = { from = "alice", to = "bob", rate = "200kbit", packet = 500, every = "60ms", hold = "3s", stop = "8s" }
b = { from = "alice", to = "bob", admit = "none", source = "gamma", rate = "2.5Mbit", packet = 1000 }
`
	// EndToEnd has flows that probe and add parity, and TCP, over a link that marks and drops.
	EndToEnd = common + `
narrow = { from = "core", to = "out", rate = "4Mbit", delay = "10ms", buffer = "12kB", aqm = { scheme = "red", min = 2, max = 12, weight = 0.01 } }
[traffic]
a = { from = "alice", to = "bob", admit = "probe", rate = "300kbit", packet = 1000, every = "500ms", hold = "2s", stop = "6s", probe = { method = "fec", length = "900ms", attempts = 1, mark_limit = 1.0, max_parity = 8 } }
b = { from = "alice", to = "bob", source = "tcp", size = "60kB", every = "200ms", stop = "7s" }
`
	from, to   = 2970 * time.Millisecond, 9 * time.Second
	narrowRate = 4e6
)

// Packet is one that was seen to leave for a link's far end, or to come back over it.
type Packet struct {
	At   time.Duration
	Back bool
	rsvp.Flow
	// ID is the same on every link.
	ID   uint64
	Size int
	ECN  ecn.Codepoint
	// Payload is that of RSVP or UDP.
	Payload []byte
	// A TCP segment has so many bytes of Data, from an Offset.
	Offset, Data int
	// AcksAll says that it acknowledges the whole of a transfer.
	AcksAll bool
}

// Capture has the packets of each link, in the order of time.
type Capture map[string][]Packet

func measured(at time.Duration) bool { return at >= from && at < to }

func where(packets []Packet, keep func(Packet) bool) []Packet {
	return slices.DeleteFunc(slices.Clone(packets), func(p Packet) bool { return !keep(p) })
}

func count(packets []Packet, keep func(Packet) bool) float64 {
	return float64(len(where(packets, keep)))
}

func byID(packets []Packet) map[uint64]Packet {
	index := map[uint64]Packet{}
	for _, p := range packets {
		index[p.ID] = p
	}
	return index
}

// figures are by their paths in the summary's JSON.
type figures map[string]float64

func (f figures) spread(name string, times []time.Duration) {
	if len(times) == 0 {
		return
	}
	slices.Sort(times)
	var sum time.Duration
	for _, d := range times {
		sum += d
	}
	f[name+".mean"] = float64(sum) / float64(len(times)) / 1e6
	f[name+".p99"] = quantile(times, 0.99)
	f[name+".max"] = float64(times[len(times)-1]) / 1e6
}

func quantile(sorted []time.Duration, q float64) float64 {
	return float64(sorted[int(math.Ceil(q*float64(len(sorted))))-1]) / 1e6
}

// jain is the index of fairness.
func (f figures) jain(rates []float64) {
	var sum, squares float64
	for _, x := range rates {
		sum, squares = sum+x, squares+x*x
	}
	if len(rates) > 1 {
		f["fairness"] = sum * sum / squares / float64(len(rates))
	}
}

// Slack is how far a figure may be off: by a share of itself, and by so many packets or milliseconds.
type Slack struct{ Share, Count, Ms float64 }

// Check compares every figure of the classes and of the narrow link. The summary gives their means by path.
func (c Capture) Check(t testing.TB, summary map[string]float64, slack Slack) {
	t.Helper()
	want := map[string]figures{"links.narrow.": c.link(), "traffic.a.": c.class(48000), "traffic.b.": c.class(48001)}
	for prefix, counted := range want {
		got := figures{}
		for path, value := range summary {
			if name, ok := strings.CutPrefix(path, prefix); ok {
				if group, _, _ := strings.Cut(name, "."); group == "marks" || group == "drops" {
					name = group
				}
				got[name] += value
			}
		}
		for name := range got {
			if _, ok := counted[name]; !ok && name != "rtt_ms" { // which is TCP's own estimate
				t.Errorf("%s%s is not counted", prefix, name)
			}
		}
		for name, value := range counted {
			margin := slack.Share*value + slack.Count*counted.grain(name)
			if name == "fairness" {
				margin = max(slack.Share, 0.005) // packets tell a flow's start and end only roughly
			} else if strings.Contains(name, "_ms") {
				margin = max(slack.Share, 0.005)*value + slack.Ms // quantiles come from a histogram
			}
			t.Logf("%s%s: %.6g, and %.6g counted", prefix, name, got[name], value)
			if !(math.Abs(got[name]-value) <= margin) {
				t.Errorf("%s%s is %.6g, but the packets give %.6g", prefix, name, got[name], value)
			}
		}
	}
}

// grain is what one packet or flow more would make of a figure.
func (f figures) grain(name string) float64 {
	switch name {
	case "blocking":
		return 1 / f["offered"]
	case "missed_target":
		return 1 / f["judged"]
	case "loss", "redundancy":
		return 1 / f["sent"]
	case "goodput_bps", "probe_bps":
		return 8 * 1500 / (to - from).Seconds()
	case "utilisation", "reserved_load", "marked", "dropped":
		return 8 * 1500 / (to - from).Seconds() / narrowRate
	}
	return 1
}

func (c Capture) link() figures {
	forward := func(p Packet) bool { return !p.Back && measured(p.At) }
	arrived, left := where(c[Feed], forward), byID(c[Narrow])
	f, capable, latest := figures{}, 0.0, byID(c[Feed])
	var waits []time.Duration
	for _, p := range arrived {
		out, passed := left[p.ID]
		if latest[p.ID].At != p.At {
			continue // a closed socket's acknowledgements cannot be told apart
		}
		if !passed {
			f["drops"]++
			continue
		}
		waits = append(waits, out.At-p.At)
		if p.ECN.Capable() {
			capable++
		}
		if out.ECN != p.ECN {
			f["marks"]++
		}
	}
	f["dropped"], f["marked"] = f["drops"]/float64(len(arrived)), f["marks"]/capable
	f.spread("queue_ms", waits)
	f["queue_ms.p50"], f["queue_ms.p90"] = quantile(waits, 0.5), quantile(waits, 0.9)
	for _, p := range where(c[Narrow], forward) {
		share := 8 * float64(p.Size) / (to - from).Seconds() / narrowRate
		f["utilisation"] += share
		if p.ECN.Capable() {
			f["reserved_load"] += share
		}
	}
	return f
}
