package aqm

import (
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/units"
)

// Discipline is a scheme that owns its link's queue: it keeps the packets, and
// says which leaves next. Its settings, its time and its randomness are as a Marker's.
//
// The caller applies the buffer's limit. It drops an arrival that does not fit,
// unless the scheme is an Evicter.
type Discipline interface {
	// Init checks the settings and prepares for the first packet.
	Init(Link) error
	// Enqueue keeps a packet, or drops it.
	Enqueue(now time.Duration, p *Held, do Actions)
	// Dequeue is called whenever the link is free and a packet is held. It
	// returns the one to send, and nil only if it has dropped them all.
	Dequeue(now time.Duration, do Actions) *Held
}

// Evicter is a Discipline that chooses what to lose when the buffer overflows.
type Evicter interface {
	Discipline
	// Evict gives up a packet. It is called after Enqueue, until the rest fit.
	Evict() *Held
}

// Held is a packet in a Discipline's care.
type Held struct {
	Packet
	// Flow is a hash of its addresses, ports and protocol.
	Flow    uint64
	Arrived time.Duration
	// Slot is for the caller to find the packet by. A scheme leaves it alone.
	Slot int
}

// Actions is what a Discipline can do. A reason names a counter, as in a Verdict.
type Actions interface {
	// Drop discards a packet, which the scheme must then forget.
	Drop(p *Held, reason string)
	// Mark sets CE. If the packet is not ECN-capable it does nothing, and reports false.
	Mark(p *Held, reason string) bool
	Rand() *rand.Rand
}

// FIFO is a line of packets, for a Discipline to build on. Its zero value is empty.
type FIFO struct {
	packets []*Held // from head on
	head    int
	bytes   units.Size
}

// Len returns the number of packets.
func (f *FIFO) Len() int { return len(f.packets) - f.head }

// Bytes returns the sum of their sizes.
func (f *FIFO) Bytes() units.Size { return f.bytes }

// Wait returns how long the first packet has been held, or 0 if there is none.
func (f *FIFO) Wait(now time.Duration) time.Duration {
	if f.Len() == 0 {
		return 0
	}
	return max(now-f.packets[f.head].Arrived, 0)
}

// Push adds a packet at the end.
func (f *FIFO) Push(p *Held) {
	if f.head > f.Len() {
		f.packets, f.head = f.packets[:copy(f.packets, f.packets[f.head:])], 0
	}
	f.packets, f.bytes = append(f.packets, p), f.bytes+p.Size
}

// Pop removes the first packet. It returns nil if there is none.
func (f *FIFO) Pop() *Held {
	if f.Len() == 0 {
		return nil
	}
	p := f.packets[f.head]
	f.head, f.bytes = f.head+1, f.bytes-p.Size
	return p
}
