package aqm

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

func init() { Register("vq", func(Link) Marker { return &VQ{Theta: 0.8} }) }

// VQ is the virtual queue of Gibbens and Kelly (1999): a queue that is Theta
// times as fast and as large as the real one. From its overflow until it is
// next empty, every packet that arrives is marked. Those already queued are
// left alone (Karsten and Schmitt 2002, §4.2).
type VQ struct {
	Theta float64 `toml:"theta"`
	// Limit is the virtual buffer; if zero, Theta times the real one.
	Limit units.Size `toml:"limit"`

	rate    float64 // bytes per second
	queue   virtualQueue
	marking bool
}

// Init implements Marker.
func (v *VQ) Init(link Link) error {
	v.Limit = cmp.Or(v.Limit, units.Size(v.Theta*float64(link.Buffer)))
	v.rate = v.Theta * link.Rate.BytesPerSecond()
	return cmp.Or(setting.Between("theta", v.Theta, 0.01, 1), setting.Between("limit", v.Limit, 1, units.GB))
}

// Arrive implements Marker.
func (v *VQ) Arrive(now time.Duration, p Packet, _ Queue, _ *rand.Rand) Verdict {
	v.queue.drain(now, v.rate)
	v.marking = v.marking && v.queue.bytes > 0
	// A packet that the mark will drop takes no room. If it did, traffic that
	// ignores drops would keep the queue from ever emptying, and lose everything.
	if (!v.marking || p.ECN.Capable()) && !v.queue.add(p.Size, v.Limit) {
		v.marking = true
	}
	if v.marking {
		return Verdict{Mark, "virtual"}
	}
	return Verdict{}
}

// virtualQueue is only a count of bytes.
type virtualQueue struct {
	bytes   float64
	drained time.Duration
}

func (q *virtualQueue) drain(now time.Duration, bytesPerSecond float64) {
	q.bytes = max(q.bytes-(now-q.drained).Seconds()*bytesPerSecond, 0)
	q.drained = now
}

func (q *virtualQueue) add(size, limit units.Size) (fits bool) {
	fits = q.bytes+float64(size) <= float64(limit)
	if fits {
		q.bytes += float64(size)
	}
	return fits
}
