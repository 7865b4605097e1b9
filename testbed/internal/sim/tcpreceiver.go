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
	if p.tcp&cwr != 0 {
		r.echo = 0
	}
	if p.ecn == ecn.CE {
		r.echo = ece
	}
	usual := p.seq == r.expected && len(r.early) == 0 && p.tcp&fin == 0
	r.take(p.seq, units.Size(p.size)-scenario.TCPHeaders)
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

// fire sends the acknowledgement.
func (r *tcpReceiver) fire() {
	r.node.events.Stop(&r.timer)
	r.node.emitTCP(r.out, r.expected, r.echo, 0, ecn.NotECT)
}
