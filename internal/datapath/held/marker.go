package held

import (
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
)

// marked is the discipline of a link that has a marker. With priority, reserved packets have a line that goes first.
type marked[T any] struct {
	queue         *Queue[T]
	priority      bool
	first, second aqm.FIFO
}

func (*marked[T]) Init(aqm.Link) error { return nil }

func (m *marked[T]) Enqueue(now time.Duration, p *aqm.Held, do aqm.Actions) {
	q, line := m.queue, &m.second
	if m.priority && p.ECN.Capable() {
		line = &m.first
	}
	waiting := aqm.Queue{Packets: m.first.Len() + m.second.Len(), Bytes: m.first.Bytes() + m.second.Bytes(), Idle: q.idle}
	switch verdict := q.Judge(now, p.Packet, waiting, q.rng); {
	case verdict.Action == aqm.Drop:
		do.Drop(p, verdict.Reason)
		return
	case q.overflows() && (line == &m.second || m.second.Len() == 0):
		do.Drop(p, fifo.Overflow)
		return
	case verdict.Action == aqm.Mark:
		do.Mark(p, verdict.Reason)
	case verdict.Action == aqm.Warn && p.ECN == ecn.ECT0:
		q.rewrite(p, ecn.ECT1, verdict.Reason)
	}
	line.Push(p)
}

func (m *marked[T]) Dequeue(time.Duration, aqm.Actions) *aqm.Held {
	if p := m.first.Pop(); p != nil {
		return p
	}
	return m.second.Pop()
}

// Evict makes room for a reserved packet.
func (m *marked[T]) Evict() *aqm.Held {
	if p := m.second.Pop(); p != nil {
		return p
	}
	return m.first.Pop()
}
