// Package ordinary draws domains such as a lab might have, and judges whether
// admitted flows were protected in them. Nothing in a domain is tuned: every source
// keeps to its booking, and [control] holds only the threshold.
package ordinary

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/loadgate/loadgate/units"
)

const (
	// Duration is that of every domain's run.
	Duration = 60 * time.Second
	// Settled is when its load starts to be judged. All else is judged from the start.
	Settled = 30 * time.Second

	lightLoad = 0.4
	callRate  = 80 * units.Kbit
)

// Kind is a kind of traffic. The names of its classes begin with it.
type Kind string

// The kinds.
const (
	Calls Kind = "calls"
	Video Kind = "video"
	Large Kind = "large" // more than half of the narrowest link
	OnOff Kind = "onoff"
	Crowd Kind = "crowd"
	TCP   Kind = "tcp" // in the background, with no reservation
)

// Domain is a row of links that all flows cross at its narrowest. Each gateway
// joins the row at any node on its side of that link.
type Domain struct {
	Seed                uint64
	Ingresses, Egresses []int // the node that each is joined to
	Links               []Link
	// Neck is the index of the narrowest link.
	Neck int
	// Offered is the mean load that is asked for, as a share of the neck.
	Threshold, Offered float64
	Classes            []Class
}

// Link goes from the node with its index to the next.
type Link struct {
	Rate  units.Rate
	Delay time.Duration
}

// Class is the flows of one kind from one ingress to one egress.
type Class struct {
	Kind            Kind
	Name            string
	Ingress, Egress int
	// Rate is what each flow books.
	Rate units.Rate
	keys string
}

// LinkName returns the name of link i in the scenario.
func LinkName(i int) string { return fmt.Sprint("hop", i+1) }

type dice struct{ *rand.Rand }

func (d dice) between(low, high float64) float64 { return low + (high-low)*d.Float64() }

// spread draws so that each doubling is as likely as the next.
func (d dice) spread(low, high float64) float64 { return low * math.Pow(high/low, d.Float64()) }

func (d dice) chance(p float64) bool { return d.Float64() < p }

func (d dice) seconds(low, high float64) time.Duration {
	return time.Duration(d.between(low, high) * float64(time.Second)).Round(time.Millisecond)
}

func kbits(rate float64) units.Rate { return units.Rate(rate/1000) * units.Kbit }

// Draw returns the domain of a seed.
func Draw(seed uint64) *Domain {
	r := dice{rand.New(rand.NewPCG(seed, 0x4c47))}
	d := &Domain{Seed: seed, Links: make([]Link, 1+r.IntN(5)), Threshold: float64(60+r.IntN(31)) / 100, Offered: lightLoad}
	d.Neck = r.IntN(len(d.Links))
	narrowest, delay := r.spread(8e6, 25e6), r.seconds(0, 0.1)
	for i := range d.Links {
		d.Links[i] = Link{kbits(narrowest * r.spread(1.05, 10)), delay / time.Duration(len(d.Links))}
	}
	d.Links[d.Neck].Rate = kbits(narrowest)
	// One gateway on each side is at the row's end.
	d.Ingresses, d.Egresses = []int{0}, []int{len(d.Links)}
	for range r.IntN(8) {
		d.Ingresses = append(d.Ingresses, r.IntN(d.Neck+1))
	}
	for range r.IntN(8) {
		d.Egresses = append(d.Egresses, d.Neck+1+r.IntN(len(d.Links)-d.Neck))
	}
	if r.chance(0.8) {
		d.Offered = math.Round(100*r.between(lightLoad, 2.5)) / 100
	}
	d.drawTraffic(r)
	return d
}

func (d *Domain) drawTraffic(r dice) {
	neck := float64(d.Links[d.Neck].Rate)
	var kinds []Kind
	var weights []float64
	total := 0.0
	for i, p := range []float64{0.7, 0.35, 0.25, 0.3} {
		if r.chance(p) {
			kinds, weights = append(kinds, []Kind{Calls, Video, Large, OnOff}[i]), append(weights, r.between(0.3, 1))
			total += weights[len(weights)-1]
		}
	}
	if kinds == nil {
		kinds, weights, total = []Kind{Calls}, []float64{1}, 1
	}
	pairs := max(len(d.Ingresses), len(d.Egresses))
	for i, kind := range kinds {
		rate, activity, keys := drawSource(r, kind, neck)
		hold := r.seconds(10, 30)
		perPair := d.Offered * neck * weights[i] / total / float64(pairs)
		every := time.Duration(float64(hold) * float64(rate) * activity / perPair).Round(time.Microsecond)
		d.addClasses(r, kind, pairs, rate, fmt.Sprintf(`%s, every = %q, arrivals = "poisson", hold = %q, holding = "exponential"`, keys, every, hold))
	}
	if r.chance(0.25) {
		rate, _, keys := drawSource(r, []Kind{Calls, Video}[r.IntN(2)], neck)
		count := 1 + int(r.between(0.5, 2)*neck/float64(rate))/pairs
		every := max(r.seconds(-1, 2), 0) / time.Duration(count) // a third of the crowds come all at once
		d.addClasses(r, Crowd, pairs, rate, fmt.Sprintf(`%s, start = %q, count = %d, every = %q, hold = "10s", holding = "exponential"`,
			keys, r.seconds(0, 40), count, every.Truncate(10*time.Microsecond)))
	}
	if r.chance(0.35) {
		d.addClasses(r, TCP, 1+r.IntN(pairs), 0, fmt.Sprintf(`source = "tcp", start = %q, count = %d`, r.seconds(0, 30), 1+r.IntN(4)))
	}
}

// drawSource also returns the share of its booking that the source uses.
func drawSource(r dice, kind Kind, neck float64) (rate units.Rate, activity float64, keys string) {
	switch kind {
	case Calls:
		return callRate, 1, "packet = 200"
	case Video:
		return kbits(r.spread(0.03, 0.15) * neck), 1, `packet = 1200, jitter = "5ms"`
	case Large:
		return kbits(r.between(0.51, 0.8) * neck), 1, "packet = 1400"
	}
	// Speech with silence suppressed, or cameras that send when something moves.
	rate, packet, on, off := callRate, 200, r.seconds(0.5, 1.5), r.seconds(1, 2)
	if r.chance(0.6) {
		rate, packet, on, off = kbits(r.spread(0.02, 0.1)*neck), 1200, r.seconds(2, 6), r.seconds(3, 15)
	}
	return rate, float64(on) / float64(on+off), fmt.Sprintf(`source = "onoff", on = %q, off = %q, packet = %d`, on, off, packet)
}

// addClasses pairs the gateways off anew for each kind, so that all have traffic.
func (d *Domain) addClasses(r dice, kind Kind, pairs int, rate units.Rate, keys string) {
	shift := r.IntN(len(d.Egresses))
	if rate > 0 {
		keys = fmt.Sprintf("rate = %q, %s", rate, keys)
	}
	for i := range pairs {
		d.Classes = append(d.Classes, Class{kind, fmt.Sprintf("%s-%d", kind, i+1), i % len(d.Ingresses), (i + shift) % len(d.Egresses), rate, keys})
	}
}

// Kinds returns those that the domain has.
func (d *Domain) Kinds() (kinds []Kind) {
	for _, c := range d.Classes {
		kinds = append(kinds, c.Kind)
	}
	return slices.Compact(kinds)
}

// Name is one that a scenario's file could have.
func (d *Domain) Name() string { return fmt.Sprint("domain-", d.Seed) }

func (d *Domain) String() string {
	return fmt.Sprintf("%d+%d gateways, %d links from %s, threshold %g, offered %g of %s",
		len(d.Ingresses), len(d.Egresses), len(d.Links), d.Links[d.Neck].Rate.Rounded(), d.Threshold, d.Offered, strings.Trim(fmt.Sprint(d.Kinds()), "[]"))
}

// Scenario returns the domain's file.
func (d *Domain) Scenario() []byte {
	var hosts, gateways, wires []string
	for i, node := range d.Ingresses {
		hosts, gateways = append(hosts, fmt.Sprintf(`"sender%d"`, i+1)), append(gateways, fmt.Sprintf(`"in%d"`, i+1))
		wires = append(wires, fmt.Sprintf(`["sender%d", "in%[1]d", "n%d"]`, i+1, node))
	}
	for i, node := range d.Egresses {
		hosts, gateways = append(hosts, fmt.Sprintf(`"receiver%d"`, i+1)), append(gateways, fmt.Sprintf(`"out%d"`, i+1))
		wires = append(wires, fmt.Sprintf(`["n%d", "out%d", "receiver%[2]d"]`, node, i+1))
	}
	text := fmt.Appendf(nil, "description = %q\nduration = %q\nsample_every = \"1s\"\nseed = %d\ncontrol.threshold = %g\nhosts = [%s]\ngateways = [%s]\nwires = [%s]\n",
		d, Duration, d.Seed, d.Threshold, strings.Join(hosts, ", "), strings.Join(gateways, ", "), strings.Join(wires, ", "))
	for i, l := range d.Links {
		text = fmt.Appendf(text, "link.%s = {from = \"n%d\", to = \"n%d\", rate = %q, delay = %q, aqm = \"lbm\"}\n", LinkName(i), i, i+1, l.Rate, l.Delay)
	}
	for _, c := range d.Classes {
		text = fmt.Appendf(text, "traffic.%s = {from = \"sender%d\", to = \"receiver%d\", %s}\n", c.Name, c.Ingress+1, c.Egress+1, c.keys)
	}
	return text
}
