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

type tcpFlags uint8

const (
	syn tcpFlags = 1 << iota
	ece
	cwr
	fin // on the last segment
)

const (
	maxRTO        = time.Minute
	receiveWindow = 6 * units.MB
)

// stack is the choices that the RFCs leave to a TCP.
type stack struct {
	initialWindow, leastWindow float64
	initialRTO, minRTO         time.Duration
	ackDelay                   time.Duration // 0 acknowledges every segment
	limitedTransmit            bool          // RFC 3042
	// RFC 2481 let a segment that is sent again carry ECT; RFC 3168 §6.1.5 does not.
	resendsECT bool
}

var stacks = map[scenario.Stack]*stack{
	scenario.Linux:  {initialWindow: 10, leastWindow: 2, initialRTO: time.Second, minRTO: 200 * time.Millisecond, ackDelay: 40 * time.Millisecond, limitedTransmit: true},
	scenario.NS2:    {initialWindow: 2, leastWindow: 1, initialRTO: 3 * time.Second, minRTO: 200 * time.Millisecond, limitedTransmit: true, resendsECT: true},
	scenario.OldNS2: {initialWindow: 2, leastWindow: 1, initialRTO: 6 * time.Second, minRTO: time.Second, resendsECT: true},
}

// tcpSender is NewReno (RFC 5681, 6582, 6298) with ECN (RFC 3168). It counts in
// whole segments, and has no SACK.
type tcpSender struct {
	node  *node
	class *scenario.Traffic
	*stack
	out  *channel
	done func(time.Duration)

	size     units.Size
	segments int64
	open     bool // the handshake is over
	closed   bool
	tally    sentTally

	acked, next, highest int64 // first unacknowledged, next to send, first never sent
	window, threshold    float64
	duplicates           int
	recovering, partial  bool
	// The window is not cut again, by a mark or for a loss, until these are acknowledged.
	reduced, recover int64
	resting          bool
	announce         bool // the next new segment carries CWR

	timed             int64 // the segment whose round trip is being measured, or -1
	timedAt           time.Duration
	srtt, rttvar, rto time.Duration
	timer             timer
}

func (n *node) Connect(class *scenario.Traffic, flow rsvp.Flow, size units.Size, done func(time.Duration)) (traffic.Connection, error) {
	if class.Congestion != scenario.Reno || class.SACK {
		return n.connectWithSACK(class, flow, size, done), nil
	}
	stack := stacks[cmp.Or(class.Stack, scenario.Linux)]
	s := &tcpSender{
		node: n, class: class, stack: stack, done: done, size: size, segments: math.MaxInt64,
		window: cmp.Or(float64(class.InitialWindow), stack.initialWindow), threshold: math.Inf(1), rto: stack.initialRTO, timedAt: n.now,
	}
	if size > 0 {
		s.segments = int64((size + class.Segment() - 1) / class.Segment())
	}
	r := &tcpReceiver{node: n.nodeAt(flow.Dst.Addr()), class: class, ackDelay: stack.ackDelay}
	s.out = n.newChannel(class, flow, r.receive)
	r.out = n.newChannel(class, rsvp.Flow{Src: flow.Dst, Dst: flow.Src, Protocol: flow.Protocol}, s.receive)
	s.timer.Value, r.timer.Value = s, r
	n.emitTCP(s.out, 0, syn, 0, ecn.NotECT)
	s.restartTimer()
	return s, nil
}

// sentTally counts a connection's segments.
type sentTally struct{ all, resent uint64 }

func (t *sentTally) count(n *node, class *scenario.Traffic, resent uint64) {
	t.all, t.resent = t.all+1, t.resent+resent
	n.host.SentSegments(class, n.now, 1, resent)
}

func (t *sentTally) state(class *scenario.Traffic, size units.Size, acked int64, rtt time.Duration, window float64) traffic.TCPState {
	payload := units.Size(acked) * class.Segment()
	return traffic.TCPState{Sent: t.all, Resent: t.resent, Acked: min(payload, cmp.Or(size, payload)), RTT: rtt, Window: uint64(window)}
}

func (n *node) emitTCP(c *channel, seq int64, flags tcpFlags, payload units.Size, codepoint ecn.Codepoint) {
	n.outgoing = packet{channel: c, sent: n.now, size: int32(scenario.TCPHeaders + payload), ecn: codepoint, ttl: dataTTL, tcp: flags, seq: seq}
	n.emit(&n.outgoing)
}

// State implements traffic.Connection.
func (s *tcpSender) State() traffic.TCPState {
	return s.tally.state(s.class, s.size, s.acked, s.srtt, s.window)
}

// Abort implements traffic.Connection.
func (s *tcpSender) Abort() {
	s.closed = true
	s.node.events.Stop(&s.timer)
}

func (s *tcpSender) restartTimer() { s.node.events.Set(&s.timer, s.node.now+s.rto) }

func (s *tcpSender) receive(p *packet) {
	switch {
	case s.closed || p.tcp&syn != 0 && s.open:
		return
	case p.tcp&syn != 0:
		s.open = true
		s.measure(1)
		s.restartTimer()
	case p.seq >= s.segments:
		s.acked = p.seq
		s.Abort()
		s.done(s.node.now)
		s.node.rearm()
		return
	case p.seq > s.acked:
		s.advance(p.seq, p.tcp&ece != 0)
	case p.seq == s.acked:
		s.duplicate()
	}
	if p.tcp&ece != 0 && s.acked >= s.reduced && !s.recovering && !s.announce {
		// A window of one segment cannot shrink, so the sender waits for its timer instead (RFC 3168 §6.1.2).
		s.resting = s.window < 2 && s.leastWindow < 2
		s.halve()
		s.window = s.threshold
	}
	s.fill()
}

func (s *tcpSender) advance(ack int64, marked bool) {
	newly := float64(ack - s.acked)
	s.acked, s.next, s.duplicates = ack, max(s.next, ack), 0
	s.measure(ack)
	switch {
	case s.recovering && ack < s.recover: // RFC 6582 §3.2, step 3
		s.send(ack)
		s.window = max(s.window-newly+1, 1)
		if s.partial {
			return // only the first restarts the timer
		}
		s.partial = true
	case s.recovering:
		s.recovering, s.window = false, min(s.threshold, float64(max(s.next-ack, 1)+1))
	case marked: // RFC 3168 §6.1.2
	case s.window < s.threshold:
		s.window += min(newly, 2) // RFC 3465
	default:
		s.window += newly / s.window
	}
	s.restartTimer()
}

func (s *tcpSender) duplicate() {
	s.duplicates++
	switch {
	case s.recovering:
		s.window++
	case s.duplicates == 3 && s.acked >= s.recover:
		if s.acked >= s.reduced {
			s.halve()
		}
		s.recovering, s.partial, s.recover, s.window = true, false, s.highest, s.threshold+3
		s.send(s.acked)
	}
}

func (s *tcpSender) halve() {
	s.threshold = max(min(s.window, float64(s.highest-s.acked+2))/2, s.leastWindow)
	// The receiver echoes until CWR reaches it, on the next new segment.
	s.reduced, s.announce = s.highest+1, *s.class.ECN
}

// fire is the retransmission timeout.
func (s *tcpSender) fire() {
	s.rto, s.timed, s.resting = min(2*s.rto, maxRTO), -1, false
	s.restartTimer()
	if !s.open {
		s.node.emitTCP(s.out, 0, syn, 0, ecn.NotECT)
		return
	}
	if s.window > 1 && !s.recovering {
		s.halve()
	}
	s.window, s.next, s.recover, s.recovering, s.duplicates = 1, s.acked, s.highest, false, 0
	s.fill()
}

// measure applies RFC 6298 §2 if ack covers the timed segment.
func (s *tcpSender) measure(ack int64) {
	if s.timed < 0 || ack <= s.timed {
		return
	}
	rtt := s.node.now - s.timedAt
	s.timed = -1
	if s.srtt == 0 {
		s.srtt, s.rttvar = rtt, rtt/2
	} else {
		s.srtt, s.rttvar = s.srtt+(rtt-s.srtt)/8, s.rttvar+((rtt-s.srtt).Abs()-s.rttvar)/4
	}
	s.rto = min(s.srtt+max(4*s.rttvar, s.minRTO), maxRTO)
}

func (s *tcpSender) fill() {
	s.window = min(s.window, float64(cmp.Or(s.class.Window, int(receiveWindow/s.class.Segment()))))
	allowed := int64(s.window)
	if !s.recovering && s.limitedTransmit {
		allowed += int64(min(s.duplicates, 2))
	}
	for ; !s.resting && s.next < s.segments && s.next-s.acked < allowed; s.next++ {
		s.send(s.next)
	}
}

func (s *tcpSender) send(seq int64) {
	if s.node.host.Stopped(s.node.now) {
		return
	}
	var flags tcpFlags
	payload := s.class.Segment()
	_, codepoint := s.class.Marking()
	if seq == s.segments-1 {
		flags, payload = fin, s.size-units.Size(seq)*payload
	}
	if seq < s.highest {
		s.timed = -1 // Karn's rule
		if !s.resendsECT {
			codepoint = ecn.NotECT
		}
		s.tally.count(s.node, s.class, 1)
	} else {
		if s.announce {
			flags, s.announce = flags|cwr, false
		}
		if s.timed < 0 {
			s.timed, s.timedAt = seq, s.node.now
		}
		s.highest++
		s.tally.count(s.node, s.class, 0)
	}
	s.node.emitTCP(s.out, seq, flags, payload, codepoint)
}
