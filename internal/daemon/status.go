package daemon

import (
	"cmp"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/clock"
	"github.com/loadgate/loadgate/internal/control"
	"github.com/loadgate/loadgate/rsvp"
)

func (d *daemon) status(r control.Request) control.Status {
	s := control.Status{Role: d.role, Datapath: string(d.pathName), Uptime: clock.Now()}
	if r.Queues {
		s.Queues = d.queues(r.ResetPeaks)
	}
	if s.Lost = d.path.Lost(); d.gateway == nil {
		return s
	}
	d.driver.Do(func(now time.Duration) {
		s.Gateway, s.Transport = new(d.gateway.Counters()), new(d.conn.Counters())
		if r.Peers {
			s.Peers = d.peers(now)
		}
		if r.Sessions {
			s.Sessions = d.sessions()
		}
	})
	slices.SortFunc(s.Sessions, func(a, b control.Session) int {
		return cmp.Or(a.Dst.Compare(b.Dst), a.Src.Compare(b.Src), cmp.Compare(a.Protocol, b.Protocol))
	})
	return s
}

func (d *daemon) queues(resetPeaks bool) []control.Queue {
	queues := []control.Queue{}
	for i, link := range d.plan.Links {
		name := link.Interface.Name
		queues = append(queues, control.Queue{
			Interface: name, Scheme: d.config.Links[name].Scheme(),
			RateBps: int64(link.Rate), BufferBytes: int64(link.Buffer), Counters: d.path.Queue(i, resetPeaks),
		})
	}
	return queues
}

func (d *daemon) peers(now time.Duration) []control.Peer {
	peers := []control.Peer{}
	for _, p := range d.gateway.Peers(now) {
		peers = append(peers, control.Peer{
			Addr: p.Addr, Stale: p.Stale, Load: p.Estimate, AdaptedLoad: p.Adapted,
			Reservations: p.Reservations, BookedBps: int64(p.Booked), ReportAge: p.ReportAge,
			To: reportOf(p.Report), From: reportOf(p.Observed),
		})
	}
	return peers
}

func reportOf(r rsvp.LoadReport) control.Report {
	return control.Report{Packets: r.Packets, Marks: r.Marks, Bytes: int64(r.Bytes), Interval: r.Interval, Hops: r.Hops}
}

func (d *daemon) sessions() []control.Session {
	sessions := []control.Session{}
	for f := range d.gateway.Flows() {
		s := control.Session{Flow: f.Flow, State: "announced", PrevHop: f.PrevHop, SenderBps: int64(f.Tspec.Rate())}
		if r := f.Reservation; r != nil {
			usage := d.path.Gateway().Usage(f.Flow)
			s.State, s.NextHop, s.ReservedBps = "reserved", r.NextHop, int64(r.Bucket.Rate())
			s.ConformingBytes, s.ExcessBytes = int64(usage.Conforming), int64(usage.Excess)
		} else if f.Waiting {
			s.State = "waiting"
		}
		sessions = append(sessions, s)
	}
	return sessions
}
