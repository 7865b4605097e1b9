package sim

import (
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/units"
)

// tcpReceiver acknowledges every second segment, and anything unusual at once
// (RFC 5681 §4.2). Without an ackDelay it acknowledges each.
type tcpReceiver struct {
	node     *node
	class    *scenario.Traffic
	out      *channel
	ackDelay time.Duration

	// With sacks it reports the block around the latest segment (RFC 2018). With exact it echoes each mark, and no other (RFC 8257 §3.2).
	sacks, exact bool
	block        struct{ from, to int64 }

	expected int64
	early    map[int64]units.Size
	echo     tcpFlags
	timer    timer // runs while an acknowledgement is owed
}

func (r *tcpReceiver) receive(p *packet) {
	if p.tcp&syn != 0 {
		r.node.emitTCP(r.out, 0, syn, 0, ecn.NotECT)
		return
	}
	r.node.host.ReceivedSegments(r.class, p.sent, 1, p.ecn)
	changes := r.exact && (p.ecn == ecn.CE) != (r.echo == ece)
	if changes && r.timer.Running() {
		r.fire()
	}
	if p.tcp&cwr != 0 || r.exact {
		r.echo = 0
	}
	if p.ecn == ecn.CE {
		r.echo = ece
	}
	usual := p.seq == r.expected && len(r.early) == 0 && p.tcp&fin == 0 && !changes
	r.take(p.seq, units.Size(p.size)-scenario.TCPHeaders)
	if r.sacks && p.seq > r.expected {
		r.widen(p.seq)
	}
	if usual && r.ackDelay > 0 && !r.timer.Running() {
		r.node.events.Set(&r.timer, r.node.now+r.ackDelay)
	} else {
		r.fire()
	}
}

func (r *tcpReceiver) take(seq int64, payload units.Size) {
	if seq > r.expected {
		if r.early == nil {
			r.early = map[int64]units.Size{}
		}
		r.early[seq] = payload
	}
	for ok := seq == r.expected; ok; payload, ok = r.early[r.expected] {
		r.node.host.DeliverPayload(r.class, r.node.now, payload)
		delete(r.early, r.expected)
		r.expected++
	}
}

// widen finds the block that an early segment is in.
func (r *tcpReceiver) widen(seq int64) {
	b := &r.block
	if seq < b.from || seq > b.to {
		b.from, b.to = seq, seq
	}
	for r.early[b.from-1] > 0 {
		b.from--
	}
	for r.early[b.to] > 0 {
		b.to++
	}
}

// fire sends the acknowledgement.
func (r *tcpReceiver) fire() {
	r.node.events.Stop(&r.timer)
	n := r.node
	n.outgoing = packet{channel: r.out, sent: n.now, size: int32(scenario.TCPHeaders), ttl: dataTTL, tcp: r.echo, seq: r.expected}
	if r.block.from > r.expected {
		n.outgoing.sack.from, n.outgoing.sack.to = int32(r.block.from-r.expected), int32(r.block.to-r.expected)
	}
	n.emit(&n.outgoing)
}
