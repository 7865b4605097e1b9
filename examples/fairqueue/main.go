// Fairqueue is loadgate with one more scheme: sfq, stochastic fair queueing.
//
//	go run . lab evaluate sfq --only unresponsive --repeat 1
package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/cli"
)

// SFQ hashes flows into queues, and sends one packet from each in turn.
type SFQ struct {
	Queues int `toml:"queues"`

	queues []aqm.FIFO
	turns  []*aqm.FIFO // only those with packets, so that empty ones cost no time
}

func (s *SFQ) Init(aqm.Link) error {
	if s.Queues < 1 || s.Queues > 65536 {
		return fmt.Errorf("queues must be from 1 to 65536, not %d", s.Queues)
	}
	s.queues = make([]aqm.FIFO, s.Queues)
	return nil
}

func (s *SFQ) Enqueue(_ time.Duration, p *aqm.Held, _ aqm.Actions) {
	q := &s.queues[uint64(p.Flow)%uint64(s.Queues)]
	if q.Len() == 0 {
		s.turns = append(s.turns, q)
	}
	q.Push(p)
}

// Dequeue needs no check for an empty scheme: it is called only while a packet waits.
func (s *SFQ) Dequeue(time.Duration, aqm.Actions) *aqm.Held {
	q := s.turns[0]
	s.turns = s.turns[1:]
	p := q.Pop()
	if q.Len() > 0 {
		s.turns = append(s.turns, q)
	}
	return p
}

// Evict makes the flow that fills the buffer bear the loss. It goes by bytes, as the
// buffer does, and takes the oldest packet, so that the sender notices sooner.
func (s *SFQ) Evict() *aqm.Held {
	longest := 0
	for i, q := range s.turns {
		if q.Bytes() > s.turns[longest].Bytes() {
			longest = i
		}
	}
	q := s.turns[longest]
	if q.Len() == 1 {
		s.turns = slices.Delete(s.turns, longest, longest+1)
	}
	return q.Pop()
}

func main() {
	aqm.RegisterDiscipline("sfq", func(aqm.Link) aqm.Discipline { return &SFQ{Queues: 128} })
	cli.Main()
}
