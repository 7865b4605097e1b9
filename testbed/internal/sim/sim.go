// Package sim runs a scenario in a deterministic packet-level simulator. Only
// the cables and TCP are models: the RSVP engine, the gateways, the markers and
// the hosts are the code that runs on real packets, and RSVP crosses the
// simulated links as bytes.
package sim

import (
	"cmp"
	"context"
	"maps"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/timers"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/internal/traffic"
)

// An event's fire must move or stop its timer. Most move it, which costs half
// as much as taking it out of the heap and putting it back.
type event interface{ fire() }

type timer = timers.Timer[event]

type world struct {
	scenario *scenario.Scenario
	now      time.Duration
	events   timers.Queue[event]
	nodes    []*node // by Index
	ports    map[*scenario.Port]*port
	hashes   *rand.Rand
	spare    []*channel
	err      error
}

// Run simulates a scenario. If ctx ends first, the result is partial.
func Run(ctx context.Context, s *scenario.Scenario, progress func(result.Progress)) (*result.Result, error) {
	w, err := newWorld(s)
	if err != nil {
		return nil, err
	}
	return w.run(ctx, progress)
}

func (w *world) run(ctx context.Context, progress func(result.Progress)) (*result.Result, error) {
	s := w.scenario
	recorder := result.NewRecorder(s, w.sample(false))
	for stopped := false; w.now < s.Duration && !stopped; {
		stopped = !w.runUntil(ctx, s.NextSample(w.now))
		progress(recorder.Add(w.sample(stopped || w.now == s.Warmup || w.now == s.Duration)))
		w.scheduleEvents(s.EventsAt(w.now))
		if w.err != nil {
			return nil, w.err
		}
	}
	for _, n := range w.nodes {
		if n.host != nil {
			n.host.Stop(w.now)
			n.rearm()
		}
	}
	w.runUntil(context.Background(), w.now+s.Drain()+1)

	tallies := make([]traffic.Tallies, len(s.Classes))
	for _, n := range w.nodes {
		if n.host != nil {
			for i, t := range n.host.Finish() {
				tallies[i].Merge(t)
			}
		}
	}
	r := recorder.Finish(tallies)
	r.Summary.Datapath = "none"
	return r, nil
}

func newWorld(s *scenario.Scenario) (*world, error) {
	for _, class := range s.Classes {
		if class.IsTCP() && controls[class.Congestion] == nil {
			return nil, setting.Errorf("traffic."+class.Name+".congestion", "is %q, but the simulator has only reno, cubic, dctcp, bbr and ledbat; use the netns engine", class.Congestion)
		}
	}
	for _, port := range s.Network.Links {
		if port.Link.IsStock() {
			return nil, setting.Errorf("link."+port.Link.Name+".aqm", "is a qdisc of Linux, which needs real packets; use the netns engine, or one of loadgate's own schemes")
		}
	}
	w := &world{scenario: s, ports: map[*scenario.Port]*port{}, hashes: s.Rand("multipath")}
	for _, n := range s.Network.Nodes {
		w.nodes = append(w.nodes, &node{world: w, Node: n})
		for _, p := range n.Ports {
			w.ports[p] = &port{world: w, Port: p}
		}
	}
	w.route()
	for _, n := range w.nodes {
		if err := n.init(); err != nil {
			return nil, err
		}
	}
	return w, nil
}

func (w *world) route() {
	for i, toward := range w.scenario.RoutesAt(w.now) {
		n := w.nodes[i]
		n.ways = make([][]*port, len(toward))
		for dst, ways := range toward {
			for _, way := range ways {
				n.ways[dst] = append(n.ways[dst], w.ports[way])
			}
		}
		if n.machine != nil {
			n.machine.RoutesChanged(w.now)
			n.rearm()
		}
	}
}

func (w *world) scheduleEvents(events []*scenario.Event) {
	for _, e := range events {
		if e.State != "" {
			w.route()
		}
		if e.Unannounced {
			link := w.ports[e.Port].holding
			link.SetRate(w.now, e.Rate)
			link.fire()
		} else if e.Changed != nil {
			marker, err := e.Changed.NewMarker()
			w.err = cmp.Or(w.err, err)
			if err == nil {
				w.ports[e.Port].relink(e.Changed.Shape(), marker)
			}
		}
	}
}

// runUntil fires all that is due before end. It reports false if ctx
// ended first; the clock then stands just after the last event.
func (w *world) runUntil(ctx context.Context, end time.Duration) bool {
	for count := 1; w.events.Deadline() < end; count++ {
		at := w.events.Deadline()
		if count%4096 == 0 && ctx.Err() != nil {
			w.now = max(w.now, at)
			return false
		}
		w.now = at
		w.events.First().Value.fire()
	}
	w.now = end
	return ctx.Err() == nil
}

func (w *world) sample(withWaits bool) result.Sample {
	s := w.scenario
	sample := result.NewSample(s, w.now)
	for i, p := range s.Network.Links {
		sample.Links[i] = result.LinkSample{Read: w.now, Counters: w.ports[p].read()}
		if withWaits {
			sample.Links[i].Waits = w.ports[p].waits()
		}
	}
	for _, n := range w.nodes {
		if n.host != nil {
			w.err = cmp.Or(w.err, n.host.Err())
			for i, g := range n.host.Sample(w.now) {
				sample.Traffic[i].Merge(g)
			}
		}
		if n.proxy != nil {
			maps.Copy(sample.Proxies, n.proxy.Counters())
		}
		if n.gateway == nil {
			continue
		}
		for _, peer := range n.gateway.Peers(w.now) {
			sample.AddPeer(n.Name, s.Network.Owner(peer.Addr).Node.Name, peer.Stale, peer.Estimate, peer.Scale, peer.Level)
		}
	}
	return sample
}
