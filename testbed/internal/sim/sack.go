package sim

import (
	"cmp"
	"math"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/internal/traffic"
	"github.com/loadgate/loadgate/units"
)

// control is a congestion control. It moves the sender's window, and may give it a pace.
type control interface {
	acked(s *sackSender, a acknowledged)
	// congested is called once for a window's losses, or its marks. It returns
	// the window to come down to, or 0 if the control keeps the window itself.
	congested(s *sackSender, byLoss bool) float64
}

var controls = map[string]func() control{
	scenario.Reno: func() control { return reno{} },
	"ledbat":      func() control { return ledbat{} },
	"cubic":       func() control { return &cubic{} },
	"dctcp":       func() control { return &dctcp{alpha: 1} },
	"bbr":         func() control { return &bbr{} },
}

// acknowledged is what one acknowledgement tells.
type acknowledged struct {
	segments, lost int
	marked         bool
	// The rest is of the latest segment that it covers. rtt is 0 if that was sent twice.
	rtt time.Duration
	// rate is the segments a second that were delivered while it was under way.
	rate float64
	// newRound says that it was sent after the last round trip began.
	newRound bool
}

// sackSender is a TCP of today, with Linux's constants: SACK (RFC 2018), losses
// found by the order of sending and by a probe at the tail (RFC 8985), and
// proportional rate reduction (RFC 6937).
type sackSender struct {
	node    *node
	class   *scenario.Traffic
	control control
	out     *channel
	done    func(time.Duration)

	size         units.Size
	segments     int64
	open, closed bool
	tally        sentTally
	scoreboard
	window, threshold float64
	// pace is in segments a second, or 0. It lets a quantum of them go together.
	pace              float64
	quantum, together int
	nextSend          time.Duration

	// A reduction lasts until reducedAt is acknowledged.
	reducing, recovering, announce bool
	reducedAt                      int64
	prr                            struct{ flight, delivered, sent float64 }

	roundEnds                 int64 // in segments delivered
	srtt, rttvar, rto, minRTT time.Duration
	probed                    bool
	timer                     timer
	pacer                     pacer
}

type pacer struct {
	sender *sackSender
	timer  timer
}

func (p *pacer) fire() {
	p.sender.node.events.Stop(&p.timer)
	p.sender.fill()
}

func (n *node) connectWithSACK(class *scenario.Traffic, flow rsvp.Flow, size units.Size, done func(time.Duration)) *sackSender {
	linux := stacks[scenario.Linux]
	s := &sackSender{
		node: n, class: class, control: controls[class.Congestion](), done: done, size: size, segments: math.MaxInt64,
		window: cmp.Or(float64(class.InitialWindow), linux.initialWindow), threshold: math.Inf(1), rto: linux.initialRTO, nextSend: n.now,
	}
	if size > 0 {
		s.segments = int64((size + class.Segment() - 1) / class.Segment())
	}
	_, exact := s.control.(*dctcp)
	r := &tcpReceiver{node: n.nodeAt(flow.Dst.Addr()), class: class, ackDelay: linux.ackDelay, sacks: true, exact: exact}
	s.out = n.newChannel(class, flow, r.receive)
	r.out = n.newChannel(class, rsvp.Flow{Src: flow.Dst, Dst: flow.Src, Protocol: flow.Protocol}, s.receive)
	s.timer.Value, r.timer.Value, s.pacer.sender, s.pacer.timer.Value = s, r, s, &s.pacer
	s.fire()
	return s
}

// State implements traffic.Connection.
func (s *sackSender) State() traffic.TCPState {
	return s.tally.state(s.class, s.size, s.acked, s.srtt, s.window)
}

// Abort implements traffic.Connection.
func (s *sackSender) Abort() {
	s.closed = true
	s.node.events.Stop(&s.timer)
	s.node.events.Stop(&s.pacer.timer)
}

func (s *sackSender) receive(p *packet) {
	now := s.node.now
	switch {
	case s.closed || p.tcp&syn != 0 && s.open:
		return
	case p.tcp&syn != 0:
		s.open = true
		s.measure(now - s.nextSend)
	case p.seq >= s.segments:
		s.acked = p.seq
		s.Abort()
		s.done(now)
		s.node.rearm()
		return
	default:
		s.learn(now, p)
	}
	s.fill()
	s.restartTimer()
}

func (s *sackSender) learn(now time.Duration, p *packet) {
	a := acknowledged{marked: p.tcp&ece != 0}
	var latest segment
	a.segments, a.lost, latest = s.acknowledge(now, p.seq, p.seq+int64(p.sack.from), p.seq+int64(p.sack.to), s.minRTT)
	if a.segments == 0 {
		return
	}
	s.probed = false
	if !latest.again {
		a.rtt = now - latest.sent
		s.measure(a.rtt)
	}
	a.rate = float64(s.delivered-latest.delivered) / max(now-latest.deliveredAt, latest.sent-latest.sendingFrom, s.minRTT).Seconds()
	if latest.delivered >= s.roundEnds {
		a.newRound, s.roundEnds = true, s.delivered
	}
	if s.acked >= s.reducedAt {
		if s.reducing {
			s.window = s.threshold
		}
		s.reducing, s.recovering = false, false
	}
	if (a.lost > 0 || a.marked) && s.acked >= s.reducedAt {
		s.reduce(a.lost > 0)
	}
	s.control.acked(s, a)
	if s.reducing {
		s.comeDown(float64(a.segments))
	}
	s.window = min(s.window, float64(cmp.Or(s.class.Window, int(receiveWindow/s.class.Segment()))))
}

func (s *sackSender) reduce(byLoss bool) {
	s.recovering, s.announce, s.reducedAt = byLoss, *s.class.ECN, s.highest()+1
	if target := s.control.congested(s, byLoss); target > 0 {
		s.reducing, s.threshold = true, max(target, 2)
		s.prr.flight, s.prr.delivered, s.prr.sent = s.window, 0, 0
	}
}

// comeDown spreads the reduction over the round trip.
func (s *sackSender) comeDown(delivered float64) {
	s.prr.delivered += delivered
	flight := float64(s.flight)
	more := math.Ceil(s.prr.delivered*s.threshold/s.prr.flight) - s.prr.sent
	if flight <= s.threshold {
		more = min(s.threshold-flight, max(s.prr.delivered-s.prr.sent, delivered)+1)
	}
	if s.prr.sent == 0 {
		more = max(more, 1)
	}
	s.window = flight + max(more, 0)
}

// grow is slow start, and then so many segments for each that is acknowledged.
func (s *sackSender) grow(segments int, each float64) {
	switch n := float64(segments); {
	case s.reducing:
	case s.window < s.threshold:
		s.window = min(s.window+n, s.threshold)
	default:
		s.window += n * each
	}
}

// measure applies RFC 6298 §2.
func (s *sackSender) measure(rtt time.Duration) {
	if s.srtt == 0 {
		s.srtt, s.rttvar, s.minRTT = max(rtt, 1), rtt/2, max(rtt, 1)
	}
	s.srtt, s.rttvar, s.minRTT = s.srtt+(rtt-s.srtt)/8, s.rttvar+((rtt-s.srtt).Abs()-s.rttvar)/4, max(min(s.minRTT, rtt), 1)
	s.rto = min(s.srtt+max(4*s.rttvar, stacks[scenario.Linux].minRTO), maxRTO)
}

func (s *sackSender) mayProbe() bool { return s.open && !s.probed && !s.recovering && s.flight > 0 }

func (s *sackSender) restartTimer() {
	wait := s.rto
	if s.mayProbe() && s.flight > 1 { // a lone segment's acknowledgement may be delayed
		wait = min(wait, 2*s.srtt+2*time.Millisecond)
	}
	s.node.events.Set(&s.timer, s.node.now+wait)
}

// fire sends a SYN or a probe, or else is the retransmission timeout.
func (s *sackSender) fire() {
	switch {
	case !s.open:
		s.nextSend = s.node.now
		s.node.emitTCP(s.out, 0, syn, 0, ecn.NotECT)
		defer func() { s.rto = min(2*s.rto, maxRTO) }()
	case s.mayProbe():
		s.probed = true
		s.send(min(s.highest(), s.segments-1))
	case s.acked < s.highest():
		if !s.recovering {
			s.reduce(true)
		}
		s.loseAll()
		s.window, s.reducing, s.recovering, s.reducedAt, s.rto = 1, false, true, s.highest(), min(2*s.rto, maxRTO)
		s.fill()
	}
	s.restartTimer()
}

func (s *sackSender) fill() {
	for now := s.node.now; float64(s.flight+1) <= s.window && !s.node.host.Stopped(now); {
		seq := s.nextToSend()
		if seq >= s.segments {
			return
		}
		if s.pace > 0 {
			if s.nextSend > now {
				s.node.events.Set(&s.pacer.timer, s.nextSend)
				return
			}
			s.together++
			if s.together >= s.quantum {
				s.nextSend, s.together = now+time.Duration(float64(s.together)*float64(time.Second)/s.pace), 0
			}
		}
		s.send(seq)
	}
}

func (s *sackSender) send(seq int64) {
	now := s.node.now
	if s.node.host.Stopped(now) {
		return
	}
	var flags tcpFlags
	var resent uint64
	payload := s.class.Segment()
	_, codepoint := s.class.Marking()
	if seq == s.segments-1 {
		flags, payload = fin, s.size-units.Size(seq)*payload
	}
	if seq < s.highest() {
		resent = 1
		if _, always := s.control.(*dctcp); !always {
			codepoint = ecn.NotECT // RFC 3168 §6.1.5
		}
	} else if s.announce {
		flags, s.announce = flags|cwr, false
	}
	s.prr.sent++
	s.record(now, seq)
	s.tally.count(s.node, s.class, resent)
	s.node.emitTCP(s.out, seq, flags, payload, codepoint)
}
