package daemon

import (
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

func (d *daemon) status(r control.Request) control.Status {
	s := control.Status{Role: d.role, Datapath: d.pathName, Uptime: clock.Now()}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.stopped {
		return s
	}
	if r.Queues {
		s.Queues = d.queueStates(r)
	}
	if d.queues != nil {
		s.Lost = d.queues.Lost()
	}
	if d.gateway != nil {
		s.Edge = new(d.path.Edge())
	}
	if d.driver == nil {
		return s
	}
	d.driver.Do(func(now time.Duration) {
		s.Transport, s.Refused = new(d.conn.Counters()), maps.Clone(d.refused)
		if d.router != nil {
			s.Router = new(d.router.Counters())
		} else {
			s.Gateway = new(d.gateway.Counters())
		}
		if d.proxy != nil {
			s.Proxies = d.proxy.Counters()
		}
		if r.Peers && d.gateway != nil {
			s.Peers = d.peers(now)
		}
		if r.Sessions {
			s.Sessions = d.sessions()
		}
	})
	slices.SortFunc(s.Sessions, func(a, b control.Session) int { return a.Compare(b.Flow) })
	return s
}

func (d *daemon) queueStates(r control.Request) []control.Queue {
	queues := []control.Queue{}
	for i, link := range d.links {
		counters := d.queues.Queue(i, r.ResetPeaks)
		queues = append(queues, control.Queue{
			Interface: link.Interface.Name, Scheme: link.scheme, Unshaped: link.Unshaped,
			RateBps: int64(link.Rate), BufferBytes: int64(link.Buffer), Read: clock.Now(), Counters: counters,
		})
		if !r.Waits {
			queues[i].Waits = nil
		}
	}
	return queues
}

func (d *daemon) peers(now time.Duration) []control.Peer {
	peers := []control.Peer{}
	for _, p := range d.gateway.Peers(now) {
		peers = append(peers, control.Peer{
			Addr: p.Addr, Stale: p.Stale, Load: p.Estimate, AdaptedLoad: p.Adapted,
			Reservations: p.Reservations, BookedBps: int64(p.Booked), Scale: p.Scale, ReportAge: p.ReportAge, LevelFrom: p.Level,
			To: reportOf(p.Report), From: reportOf(p.Observed), Room: roomOf(p), GaugesUnanswered: p.Unanswered,
		})
	}
	return peers
}

func roomOf(p lcg.PeerState) *control.Room {
	if !p.Gauged {
		return nil
	}
	return &control.Room{RateBps: int64(p.Room.Rate), DepthBytes: int64(p.Room.Depth), Link: p.Room.Link, Paths: p.Lanes}
}

func reportOf(r rsvp.LoadReport) control.Report {
	return control.Report{Packets: r.Packets, Marks: r.Marks, Bytes: int64(r.Bytes), Interval: r.Interval, Hops: r.Hops}
}

func (d *daemon) flows() iter.Seq[engine.FlowState] {
	if d.router != nil {
		return d.router.Flows()
	}
	return d.gateway.Flows()
}

func (d *daemon) sessions() []control.Session {
	sessions := []control.Session{}
	for f := range d.flows() {
		s := control.Session{Flow: f.Flow, State: "announced", PrevHop: f.PrevHop, SenderBps: int64(f.Tspec.Rate())}
		if r := f.Reservation; r != nil {
			s.State, s.Style, s.NextHop, s.ReservedBps = "reserved", f.Style.String(), r.NextHop, int64(r.Bucket.Rate())
			if d.gateway != nil {
				usage := d.path.Gateway().Usage(f.Flow)
				s.ConformingBytes, s.ExcessBytes = int64(usage.Conforming), int64(usage.Excess)
				if cause, found := d.gateway.Doubt(r.Flows[0]); found {
					s.Doubt = cause.Error()
				}
			}
		} else if f.Waiting {
			s.State = "waiting"
		}
		sessions = append(sessions, s)
	}
	return sessions
}
