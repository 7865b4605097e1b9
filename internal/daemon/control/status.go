package control

import (
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/intserv"
	"github.com/loadgate/loadgate/internal/proxy"
	"github.com/loadgate/loadgate/internal/transport"
	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// Request says what a Status should hold.
type Request struct {
	Sessions bool `json:"sessions,omitempty"`
	Peers    bool `json:"peers,omitempty"`
	Queues   bool `json:"queues,omitempty"`
	// Waits adds the histogram of each queue's waits.
	Waits bool `json:"waits,omitempty"`
	// ResetPeaks starts a new period for each queue's longest wait.
	ResetPeaks bool `json:"reset_peaks,omitempty"`
}

// Status is a daemon's answer.
type Status struct {
	Role     string        `json:"role"`
	Datapath string        `json:"datapath"`
	Uptime   time.Duration `json:"uptime_ns"`
	// Lost counts the packets dropped because the data path did not keep up.
	Lost      uint64                 `json:"lost"`
	Gateway   *lcg.Counters          `json:"gateway,omitempty"`
	Edge      *datapath.EdgeCounters `json:"edge,omitempty"`
	Router    *intserv.Counters      `json:"router,omitempty"`
	Transport *transport.Counters    `json:"transport,omitempty"`
	// Proxies has the counts of each rule.
	Proxies map[string]proxy.Counters `json:"proxies,omitempty"`
	// Refused counts the messages that the trust boundary has not let through.
	Refused map[trust.Reason]uint64 `json:"refused,omitempty"`

	Sessions []Session `json:"sessions,omitzero"`
	Peers    []Peer    `json:"peers,omitzero"`
	Queues   []Queue   `json:"queues,omitzero"`
}

// RSVP returns the counts of a gateway's or a router's engine.
func (s Status) RSVP() (c engine.Counters) {
	if s.Gateway != nil {
		c = s.Gateway.RSVP
	} else if s.Router != nil {
		c = s.Router.RSVP
	}
	return c
}

// Session is one flow at a gateway.
type Session struct {
	rsvp.Flow
	// State is "announced", "waiting" or "reserved".
	State string `json:"state"`
	// Style is "FF", "SE" or "WF" once it is reserved. The last two share their rate and their counts.
	Style       string     `json:"style,omitempty"`
	PrevHop     netip.Addr `json:"prev_hop"`
	NextHop     netip.Addr `json:"next_hop,omitzero"`
	SenderBps   int64      `json:"sender_bps"`
	ReservedBps int64      `json:"reserved_bps"`
	// Only the ingress polices, and so has these.
	ConformingBytes int64 `json:"conforming_bytes"`
	ExcessBytes     int64 `json:"excess_bytes"`
	// Doubt says why the flow seems not to be protected, and what may cause that.
	Doubt string `json:"doubt,omitempty"`
}

// Peer is another gateway.
type Peer struct {
	Addr         netip.Addr `json:"addr"`
	Stale        bool       `json:"stale"`
	Load         float64    `json:"load"`
	AdaptedLoad  float64    `json:"adapted_load"`
	Reservations int        `json:"reservations"`
	BookedBps    int64      `json:"booked_bps"`
	Scale        float64    `json:"scale"`
	// LevelFrom is PCN's congestion level of the traffic from the peer.
	LevelFrom float64       `json:"level_from"`
	ReportAge time.Duration `json:"report_age_ns"`
	// Room is absent unless links on the way to the peer fill in gauges.
	Room *Room `json:"room,omitempty"`
	// GaugesUnanswered says that none comes back, so that marks alone decide.
	GaugesUnanswered bool `json:"gauges_unanswered,omitempty"`
	// To is the peer's last report; From is what this gateway sees of the peer.
	To   Report `json:"to"`
	From Report `json:"from"`
}

// Room is the largest request that would be admitted now.
type Room struct {
	RateBps    int64 `json:"rate_bps"`
	DepthBytes int64 `json:"depth_bytes"`
	// Link is the address of the interface that has least, and Paths counts those of equal cost.
	Link  netip.Addr `json:"link"`
	Paths int        `json:"paths"`
}

// Report is a load report.
type Report struct {
	Packets  uint32        `json:"packets"`
	Marks    uint32        `json:"marks"`
	Bytes    int64         `json:"bytes"`
	Interval time.Duration `json:"interval_ns"`
	Hops     uint8         `json:"hops"`
}

// Queue is a link's queue.
type Queue struct {
	Interface   string `json:"interface"`
	Scheme      string `json:"scheme"`
	RateBps     int64  `json:"rate_bps"`
	BufferBytes int64  `json:"buffer_bytes"`
	// Unshaped says that the queue is the interface's own, so that no wait, backlog or drop is known.
	Unshaped bool `json:"unshaped,omitempty"`
	// Read is the uptime at which the counters were read, which a busy kernel can make much later than the status's.
	Read time.Duration `json:"read_ns"`
	fifo.Counters
}
