// Package lcg is the load control gateway of Karsten and Schmitt (2002). As an
// egress it counts the marks on each peer's packets and reports them in RSVP.
// As an ingress it admits flows by those reports, and polices them. Where the
// links fill in gauges, it goes by those, which also tell how much room is left.
//
// A Gateway is driven like the engine.Engine inside it: by Receive, Advance and
// Deadline, from one goroutine at a time. Data packets go through a Datapath.
package lcg

import (
	"iter"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/index"
	"github.com/loadgate/loadgate/internal/base/timers"
	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// Site is where a Gateway runs.
type Site struct {
	// Edge and Core are the indexes of the interfaces that face the hosts and
	// the domain. RSVP on any other interface is only relayed.
	Edge, Core []int
	// Rules set up the trust boundary. Even with none, a host can speak only of its own flows.
	Rules Rules
	// Links may describe them, for the ADSPEC.
	Links map[int]engine.Link
	// Policy, if set, is given the gateway's Admission, and returns the one to ask.
	Policy   func(engine.Admission) engine.Admission
	Network  engine.Network
	Datapath Datapath
	// SendGauge may lose the packet. An owner that sets it must also pass the gauges
	// that come from the core to ReceiveGauge, and let no others into the core.
	// Without it the gateway goes by marks alone.
	SendGauge func(now time.Duration, p GaugePacket)
	// Rand also numbers the gauges, and so should be hard to predict.
	Rand *rand.Rand
}

// Gateway is ingress and egress at once.
type Gateway struct {
	config     Config
	edge, core []int
	network    engine.Network
	datapath   Datapath
	engine     *engine.Engine
	boundary   *trust.Boundary
	token      uint64
	peers      map[netip.Addr]*peer
	blocked    map[rsvp.Flow]bool
	rand       *rand.Rand
	ticks      timers.Queue[*peer]
	takeover   takeover
	counters   Counters

	bookings  *index.Index[rsvp.Flow, *booking]
	unaudited []*booking // in this round
	timings   map[netip.Addr]timing
	wayTimers timers.Queue[*way]
	sendGauge func(time.Duration, GaugePacket)
	flights   map[uint64]*flight // by their serial numbers
	passes    int                // over the waiting requests
}

// Counters tell what a Gateway has done since it started.
type Counters struct {
	Admitted     uint64 `json:"admitted"`
	RefusedLoad  uint64 `json:"refused_load"`
	RefusedStale uint64 `json:"refused_stale"`
	RefusedSurge uint64 `json:"refused_surge"`
	RefusedFull  uint64 `json:"refused_full"` // no room in a table
	// Terminated counts the flows that this gateway has ended as their egress,
	// and CutOff those that it has stopped as their ingress.
	Terminated uint64 `json:"terminated"`
	CutOff     uint64 `json:"cut_off"`
	// GaveWay counts the flows that the last resort has ended.
	GaveWay uint64 `json:"gave_way"`
	// Demoted counts the messages that went as best effort, since their host had used up its budget.
	Demoted uint64 `json:"demoted"`
	// GaugesIgnored were damaged, or came from no peer.
	GaugesSent    uint64 `json:"gauges_sent"`
	GaugesIgnored uint64 `json:"gauges_ignored"`
	Reports       uint64 `json:"reports"`
	// ReportsIgnored came from outside the domain or were impossible.
	ReportsIgnored uint64 `json:"reports_ignored"`
	// Unwatched flows are missing from the reports for lack of room in a table.
	Unwatched uint64 `json:"unwatched"`
	// So many reservations are in doubt now, for each of Audit's causes.
	Unseen    int `json:"unseen"`
	Exceeding int `json:"exceeding"`
	Uncounted int `json:"uncounted"`
	// Entries is how many flows the data path knows now, and Unclaimed how many
	// inherited reservations wait for a refresh.
	Entries   int             `json:"entries"`
	Unclaimed int             `json:"unclaimed"`
	RSVP      engine.Counters `json:"rsvp"`
}

// New returns a Gateway with no peers.
func New(config Config, site Site) (*Gateway, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	g := &Gateway{
		config: config, edge: site.Edge, core: site.Core, network: site.Network, datapath: site.Datapath,
		peers: map[netip.Addr]*peer{}, blocked: map[rsvp.Flow]bool{}, rand: site.Rand, takeover: takeover{ends: engine.Never},
		bookings: index.New[rsvp.Flow, *booking](), timings: map[netip.Addr]timing{}, sendGauge: site.SendGauge, flights: map[uint64]*flight{},
	}
	admission, links := engine.Admission(ingress{g}), map[int]engine.Link{}
	if site.Policy != nil {
		admission = site.Policy(admission)
	}
	for _, index := range slices.Concat(site.Edge, site.Core) {
		link := site.Links[index]
		link.Managed = g.isCore(index)
		links[index] = link
	}
	g.engine = engine.New(engine.Config{
		Network: egress{g}, Admission: admission, Notify: g.follow, Rand: site.Rand, Links: links,
		Refresh: config.Refresh, NoReduction: !config.RefreshReduction, MaxFlows: config.MaxFlows, Guaranteed: config.Guaranteed,
	})
	g.boundary = trust.New(trust.Config{
		Rules: site.Rules, Network: egress{g}, State: g.engine, Core: site.Core, MaxFlows: config.MaxFlows, Refresh: config.Refresh,
	})
	return g, nil
}

func (g *Gateway) follow(now time.Duration, e engine.Event) {
	g.boundary.Follow(now, e)
	g.followPath(now, e)
}

func (g *Gateway) isCore(index int) bool { return slices.Contains(g.core, index) }

// Receive handles an RSVP packet from the network.
func (g *Gateway) Receive(now time.Duration, p engine.Packet) {
	report, reported := rsvp.Find[rsvp.LoadReport](p.Message)
	reported = reported && report.Enterprise == g.config.Enterprise
	origin := g.originOf(&p)
	if reported && origin != theDomain {
		g.counters.ReportsIgnored++
	}
	switch {
	case !g.isCore(p.Interface) && !slices.Contains(g.edge, p.Interface) && !g.boundary.Hears(&p):
		if p.Message.Type != rsvp.Load && g.boundary.AdmitUnlisted(&p) {
			g.engine.Relay(now, p)
		}
		return
	case origin == anImpostor:
		g.boundary.Refuse(&p, trust.NotAPeer)
		return
	case !g.boundary.Admit(now, &p, origin == theDomain):
		return
	case origin == theDomain && !p.Message.Foreign(): // that has only been relayed
		g.receiveFromPeer(now, p, report, reported)
	}
	if p.Message.Type != rsvp.Load {
		g.engine.Receive(now, p)
	}
}

func (g *Gateway) receiveFromPeer(now time.Duration, p engine.Packet, report rsvp.LoadReport, reported bool) {
	reported = reported && (p.Message.Type == rsvp.Resv || p.Message.Type == rsvp.Load)
	from := g.notePeer(now, p, reported)
	if reported {
		g.acceptReports(now, from, p, report)
	}
	if from != nil && p.Message.Type == rsvp.PathErr {
		g.acceptTermination(p.Message)
	}
}

// Deadline returns when Advance is next due, or engine.Never.
func (g *Gateway) Deadline() time.Duration {
	return min(g.engine.Deadline(), g.ticks.Deadline(), g.wayTimers.Deadline(), g.takeover.ends)
}

// Advance does what is due.
func (g *Gateway) Advance(now time.Duration) {
	g.engine.Advance(now)
	if now >= g.takeover.ends {
		g.endTakeover(now)
	}
	if g.ticks.Deadline() <= now {
		g.reconsider(now)
	}
	for t := g.ticks.Expired(now); t != nil; t = g.ticks.Expired(now) {
		g.tick(now, t.Value)
	}
	for t := g.wayTimers.Expired(now); t != nil; t = g.wayTimers.Expired(now) {
		g.advanceGauging(now, t.Value)
		g.advanceSampling(now, t.Value)
	}
}

// RoutesChanged has the flows follow their routes.
func (g *Gateway) RoutesChanged(now time.Duration) { g.engine.RoutesChanged(now) }

// Counters returns the counts so far.
func (g *Gateway) Counters() Counters {
	c := g.counters
	c.RSVP, c.Entries, c.Unclaimed = g.engine.Counters(), g.datapath.Len(), len(g.takeover.Booked)
	return c
}

// TspecOf returns what a flow's sender has announced, or zero.
func (g *Gateway) TspecOf(flow rsvp.Flow) rsvp.TokenBucket { return g.engine.TspecOf(flow) }

// Flows yields every flow that passes this gateway, in no particular order.
func (g *Gateway) Flows() iter.Seq[engine.FlowState] { return g.engine.Flows() }
