// Package histogram counts times, for their quantiles.
package histogram

import (
	"iter"
	"math/bits"
	"time"
)

// Histogram counts times. Its mean and maximum are exact, and its quantiles
// right to 0.4%. The zero value is empty.
type Histogram struct {
	Buckets []uint64
	Count   uint64
	Sum     float64 // nanoseconds
	Max     time.Duration
}

// fine is the number of bits kept after a time's leading one.
const fine = 7

func bucketOf(d time.Duration) int {
	dropped := max(bits.Len64(uint64(d))-fine-1, 0)
	return dropped<<fine + int(d>>dropped)
}

func middleOf(bucket int) time.Duration {
	dropped := max(bucket>>fine-1, 0)
	return time.Duration(bucket-dropped<<fine)<<dropped + 1<<dropped>>1
}

// Add counts d, or 0 if d is negative.
func (h *Histogram) Add(d time.Duration) {
	d = max(d, 0)
	bucket := bucketOf(d)
	h.grow(bucket + 1)
	h.Buckets[bucket]++
	h.Count++
	h.Sum += float64(d)
	h.Max = max(h.Max, d)
}

func (h *Histogram) grow(buckets int) {
	if missing := buckets - len(h.Buckets); missing > 0 {
		h.Buckets = append(h.Buckets, make([]uint64, missing)...)
	}
}

// Merge adds other's counts.
func (h *Histogram) Merge(other Histogram) {
	h.grow(len(other.Buckets))
	for i, n := range other.Buckets {
		h.Buckets[i] += n
	}
	h.Count += other.Count
	h.Sum += other.Sum
	h.Max = max(h.Max, other.Max)
}

// Of returns the histogram with these buckets. It has no sum.
func Of(buckets []uint64, longest time.Duration) Histogram {
	h := Histogram{Buckets: buckets, Max: longest}
	for _, n := range buckets {
		h.Count += n
	}
	return h
}

// Mean returns the mean, or 0 if nothing was counted.
func (h *Histogram) Mean() time.Duration { return time.Duration(h.Sum / float64(max(h.Count, 1))) }

// Quantile returns the time that the share q of those counted do not exceed.
func (h *Histogram) Quantile(q float64) time.Duration { return h.Quantiles(q)[0] }

// Quantiles takes the shares in rising order.
func (h *Histogram) Quantiles(shares ...float64) []time.Duration {
	times, next := make([]time.Duration, len(shares)), 0
	for d, share := range h.Cumulative() {
		for ; next < len(shares) && share >= shares[next]; next++ {
			times[next] = d
		}
	}
	return times
}

// Cumulative yields times in rising order, each with the share up to it.
func (h *Histogram) Cumulative() iter.Seq2[time.Duration, float64] {
	return func(yield func(time.Duration, float64) bool) {
		var seen uint64
		for bucket, n := range h.Buckets {
			seen += n
			if n > 0 && !yield(min(middleOf(bucket), h.Max), float64(seen)/float64(h.Count)) {
				return
			}
		}
	}
}
