package aqm

import (
	"cmp"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

func init() {
	RegisterDiscipline("fq_codel", func(Link) Discipline {
		return &FQCoDel{ControlledDelay: defaultDelay, Flows: 1024, Quantum: fullPacket}
	})
}

// FQCoDel is flow queueing with CoDel in each queue (RFC 8290). Queues take turns
// of Quantum bytes, and one that has just become active goes before the others.
type FQCoDel struct {
	ControlledDelay
	// Flows is the number of queues that they are hashed into.
	Flows   int        `toml:"flows"`
	Quantum units.Size `toml:"quantum"`

	queues      []flowQueue
	sparse, old []*flowQueue
	bytes       units.Size
}

type flowQueue struct {
	coDelQueue
	credit units.Size
	active bool
}

// Init implements Discipline.
func (f *FQCoDel) Init(Link) error {
	err := cmp.Or(f.validate(), setting.Between("flows", f.Flows, 1, 1<<16), setting.Between("quantum", f.Quantum, 64, units.MB))
	if err == nil {
		f.queues = make([]flowQueue, f.Flows)
	}
	return err
}

// Enqueue implements Discipline.
func (f *FQCoDel) Enqueue(_ time.Duration, p *Held, _ Actions) {
	q := &f.queues[p.Flow%uint64(f.Flows)]
	q.Push(p)
	f.bytes += p.Size
	if !q.active {
		q.active, q.credit, f.sparse = true, f.Quantum, append(f.sparse, q)
	}
}

// Evict implements Evicter. It takes the oldest packet of the longest queue (§4.1).
func (f *FQCoDel) Evict() *Held {
	p := slices.MaxFunc(slices.Concat(f.old, f.sparse), func(a, b *flowQueue) int { return cmp.Compare(a.Bytes(), b.Bytes()) }).Pop()
	f.bytes -= p.Size
	return p
}

// Dequeue implements Discipline.
func (f *FQCoDel) Dequeue(now time.Duration, do Actions) *Held {
	for len(f.sparse)+len(f.old) > 0 {
		turn := &f.sparse
		if len(f.sparse) == 0 {
			turn = &f.old
		}
		q := (*turn)[0]
		spent := q.credit <= 0
		if spent {
			q.credit += f.Quantum
		} else if p := f.serve(now, q, do); p != nil {
			return p
		}
		// Even an empty queue passes through the old ones, or it could come first for ever (§4.2).
		q.active, *turn = spent || turn == &f.sparse, (*turn)[1:]
		if q.active {
			f.old = append(f.old, q)
		}
	}
	return nil
}

func (f *FQCoDel) serve(now time.Duration, q *flowQueue, do Actions) *Held {
	elsewhere := f.bytes - q.Bytes()
	p := q.next(now, &f.ControlledDelay, elsewhere, do)
	f.bytes = elsewhere + q.Bytes()
	if p != nil {
		q.credit -= p.Size
	}
	return p
}
