// A flow's token bucket: the twin of atbr.Bucket. It fills one cache line, and has its lock in it.
#pragma once

#include "packet.h"

// No packet is larger, and its cost still fits.
#define MAX_COST (1 << 24)
#define MAX_SPINS 64

struct spec {
	u64 rate, depth; // at most 10^12 bit/s and 2^63 nanobits
	u32 min_unit, max_packet;
	u32 peer, locked;
};

struct bucket {
	struct spec spec;
	u64 spent, filled; // how far it is from full, and since when
	u64 conforming, excess;
};

// Several flows may share a bucket, and the daemon writes a new one directly.
MAPPED_ARRAY(struct bucket) buckets SEC(".maps");

// The kernel's locks may not lie in a mapped array. A holder that has been interrupted
// must not stop this CPU, so it goes on in the end, at the risk of one packet's tokens.
INLINE void lock_bucket(struct bucket *b)
{
	for (int i = 0; i < MAX_SPINS && __sync_lock_test_and_set(&b->spec.locked, 1); i++)
		;
}

INLINE void unlock_bucket(struct bucket *b) { __sync_lock_test_and_set(&b->spec.locked, 0); }

INLINE void fill(struct bucket *b, u64 now, u32 scale_q16)
{
	u64 elapsed = less(now, b->filled);

	b->spent = drain(b->spent, elapsed, b->spec.rate * scale_q16 >> 16);
	b->filled += elapsed;
}

// While a bucket is nearly full, the coarse clock will do. That charges a packet up to a tick
// early, so a flow can gain an eighth of its depth, once, but is never refused for it.
INLINE bool conforms(struct bucket *b, struct packet *p, u32 scale_q16)
{
	u64 cost = min(max(p->size, (u64)b->spec.min_unit * p->segments), MAX_COST) * NANOBITS_PER_BYTE, roughly = coarse_now();

	lock_bucket(b);
	fill(b, roughly, scale_q16);
	if (b->spent + cost > b->spec.depth / 8)
		fill(b, clock_now(), scale_q16);
	// The slack is the tokens of one nanosecond.
	bool within = b->spent + cost <= b->spec.depth + b->spec.rate && (!b->spec.max_packet || p->largest <= b->spec.max_packet);
	if (within)
		b->spent += cost, b->conforming += p->size;
	else
		b->excess += p->size;
	unlock_bucket(b);
	return within;
}
