package datapath

import (
	"bytes"
	"slices"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/base/timers"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// Undecided is the time of leaving of a packet whose link's scheme keeps the packets itself. It is to be given to Hold.
const Undecided = timers.Never

// waiting is a packet in such a scheme's care.
type waiting struct {
	data    []byte
	verdict Verdict
	done    func(data []byte, verdict Verdict)
}

type exit struct{}

func (exit) Send(w waiting, mark ecn.Codepoint, _ time.Duration) {
	if mark != ecn.NotECT {
		h, _ := iphdr.Parse(w.data)
		iphdr.SetClass(w.data, h.DSCP, mark)
		w.verdict = max(w.verdict, Rewritten)
	}
	w.done(w.data, w.verdict)
}

func (exit) Discard(w waiting) { w.done(w.data, Dropped) }

// Holds reports whether any link's scheme keeps packets.
func (f *Forwarder) Holds() bool { return len(f.holding) > 0 }

// Hold takes a copy of a packet, with its verdict so far. Its done is called once, by a later Hold or Release, or by this one.
func (f *Forwarder) Hold(now time.Duration, data []byte, out int, verdict Verdict, done func(data []byte, verdict Verdict)) {
	h, _ := iphdr.Parse(data)
	p := aqm.Packet{Size: units.Size(len(data))}
	if f.controls(h.DSCP) {
		p.ECN = h.ECN
	}
	f.holding[slices.Index(f.shaped, out)].Offer(now, p, rsvp.Flow{Src: h.Src, Dst: h.Dst, Protocol: h.Protocol}, waiting{bytes.Clone(data), verdict, done})
}

// Release lets go of the held packets whose turn has come, and returns when the next one's does.
func (f *Forwarder) Release(now time.Duration) (next time.Duration) {
	next = timers.Never
	for i, q := range f.holding {
		if link, changed := f.changed[i]; changed {
			delete(f.changed, i)
			q.Relink(now, link.Link, link.Marker)
		}
		q.Advance(now)
		next = min(next, q.Deadline())
	}
	return next
}
