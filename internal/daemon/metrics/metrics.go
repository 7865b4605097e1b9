// Package metrics gives a daemon's status to Prometheus.
package metrics

import (
	"context"
	"errors"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/loadgate/loadgate/internal/base/version"
	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// Serve answers at /metrics until ctx ends.
func Serve(ctx context.Context, listener net.Listener, ask func(control.Request) control.Status) error {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(ask), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

type collector func(control.Request) control.Status

// Describe says nothing, since the metrics depend on the daemon's role.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (ask collector) Collect(to chan<- prometheus.Metric) {
	s, m := ask(control.Request{Peers: true, Queues: true}), sink(to)
	put(m, "info", "What this daemon is.", 1, "role", s.Role, "datapath", s.Datapath, "version", version.String())
	put(m, "datapath_lost_packets_total", "Packets dropped because the data path did not keep up.", s.Lost)
	for _, q := range s.Queues {
		m.queue(q)
	}
	for _, p := range s.Peers {
		m.peer(p)
	}
	if s.Gateway != nil {
		m.gateway(*s.Gateway)
		m.rsvp(s.Gateway.RSVP, s)
	}
	for name, c := range s.Proxies {
		put(m, "proxy_flows", "Flows that a proxy keeps track of, reserved or not.", c.Flows, "proxy", name)
		for outcome, n := range map[string]uint64{"admitted": c.Admitted, "refused": c.Refused - c.Unanswered, "unanswered": c.Unanswered} {
			put(m, "proxy_requests_total", "Requests that a proxy has made.", n, "proxy", name, "outcome", outcome)
		}
	}
	if s.Edge != nil {
		put(m, "edge_dropped_ce_packets_total", "Packets dropped on their way into the domain, since they were marked already.", s.Edge.DroppedCE)
		put(m, "edge_fragments_total", "Fragments on their way into the domain.", s.Edge.Fragments)
	}
	if s.Router != nil {
		m.requests(map[string]uint64{"admitted": s.Router.Admitted, "refused_load": s.Router.Refused})
		m.rsvp(s.Router.RSVP, s)
	}
}

type sink chan<- prometheus.Metric

// put takes labels as names and values in turn. A name that ends in _total is a counter's.
func put[T int | int64 | uint64 | float64](to sink, name, help string, value T, labels ...string) {
	kind, pairs := prometheus.GaugeValue, prometheus.Labels{}
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	for i := 0; i < len(labels); i += 2 {
		pairs[labels[i]] = strings.ToValidUTF8(labels[i+1], "?")
	}
	to <- prometheus.MustNewConstMetric(prometheus.NewDesc("loadgate_"+name, help, nil, pairs), kind, float64(value))
}

func (m sink) queue(q control.Queue) {
	link := []string{"interface", q.Interface}
	put(m, "link_rate_bytes_per_second", "The link's rate.", q.RateBps/8, link...)
	put(m, "link_arrived_packets_total", "Packets offered to the link's queue.", q.Arrived, link...)
	put(m, "link_carried_bytes_total", "IP bytes sent on the link.", q.Carried.Bytes, link...)
	put(m, "link_reserved_bytes_total", "ECN-capable IP bytes sent on the link.", q.Reserved.Bytes, link...)
	put(m, "link_backlog_bytes", "What waits in the link's queue.", q.Backlog.Bytes, link...)
	put(m, "link_waited_seconds_total", "The waits of all packets in the link's queue.", q.Waited.Seconds(), link...)
	for reason, n := range q.Marks {
		put(m, "link_marked_packets_total", "Packets marked.", n, "interface", q.Interface, "reason", reason)
	}
	for reason, n := range q.Drops {
		put(m, "link_dropped_packets_total", "Packets dropped by the link's queue.", n, "interface", q.Interface, "reason", reason)
	}
}

func (m sink) peer(p control.Peer) {
	peer, stale := []string{"peer", p.Addr.String()}, 1
	if !p.Stale {
		stale = 0
		put(m, "peer_load_ratio", "The figure that admission compares with its limit, while it is fresh.", p.Load, peer...)
	}
	if p.Room != nil {
		put(m, "peer_room_bytes_per_second", "The largest request that would be admitted, and the link that has least room.", p.Room.RateBps/8, "peer", p.Addr.String(), "link", p.Room.Link.String())
	}
	put(m, "peer_stale", "1 if the peer's reports have stopped.", stale, peer...)
	put(m, "peer_reservations", "Reservations towards the peer.", p.Reservations, peer...)
	put(m, "peer_booked_bytes_per_second", "Their rate.", p.BookedBps/8, peer...)
	put(m, "peer_scale_ratio", "What their rates are multiplied by.", p.Scale, peer...)
}

func (m sink) requests(byOutcome map[string]uint64) {
	for outcome, n := range byOutcome {
		put(m, "requests_total", "Requests for a reservation, or for a change to one.", n, "outcome", outcome)
	}
}

func (m sink) gateway(c lcg.Counters) {
	m.requests(map[string]uint64{
		"admitted": c.Admitted, "refused_load": c.RefusedLoad, "refused_stale": c.RefusedStale, "refused_surge": c.RefusedSurge, "refused_full": c.RefusedFull,
	})
	put(m, "terminated_flows_total", "Flows that this gateway has ended as their egress.", c.Terminated)
	put(m, "cut_off_flows_total", "Flows that this gateway has stopped as their ingress.", c.CutOff)
	put(m, "gave_way_flows_total", "Flows that the last resort has ended.", c.GaveWay)
	put(m, "demoted_messages_total", "RSVP messages sent as best effort, since their host had used up its budget.", c.Demoted)
	for cause, n := range map[string]int{"unseen": c.Unseen, "exceeding": c.Exceeding, "uncounted": c.Uncounted} {
		put(m, "doubtful_flows", "Reservations whose packets seem not to be protected.", n, "cause", cause)
	}
	put(m, "gauges_sent_total", "Gauges sent.", c.GaugesSent)
	put(m, "reports_total", "Load reports taken.", c.Reports)
	put(m, "datapath_entries", "Flows that the data path knows.", c.Entries)
	put(m, "unclaimed_flows", "Reservations taken over at a restart that no refresh has claimed yet.", c.Unclaimed)
}

func (m sink) rsvp(e engine.Counters, s control.Status) {
	put(m, "rsvp_flows", "Senders that have path state.", e.Flows)
	put(m, "rsvp_received_messages_total", "RSVP messages taken.", e.Received)
	put(m, "rsvp_sent_messages_total", "RSVP messages sent.", e.Sent)
	put(m, "rsvp_timeouts_total", "Soft state that was not refreshed.", e.TimedOut)
	t := s.Transport
	put(m, "rsvp_unsent_messages_total", "RSVP messages and gauges that the kernel has not taken.", t.Unsent)
	dropped := map[string]uint64{
		"malformed": t.Malformed, "too_fast": t.TooFast, "unsigned": t.Unsigned, "wrong_key": t.WrongKey, "replayed": t.Replayed, "invalid": e.Invalid,
	}
	for reason, n := range s.Refused {
		dropped[string(reason)] = n
	}
	for reason, n := range dropped {
		put(m, "rsvp_dropped_messages_total", "RSVP messages dropped.", n, "reason", reason)
	}
}
