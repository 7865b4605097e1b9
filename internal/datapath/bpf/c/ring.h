// Totals over the most recent packets: the twin of package ring.
//
// A slot holds the running totals as they stood before its packet. The sum from
// any packet on is then one subtraction, and a search finds the oldest that
// still counts, so nothing ever walks the ring.
#pragma once

#include "common.h"

// A GSO packet takes a slot for each segment, but no more than this.
#define MAX_SEGMENTS 64
#define WINDOW_BITS 16

SETTING u32 window;
SETTING u64 max_age;

// The loader makes room for window slots in each entry.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__uint(key_size, sizeof(u32));
	__uint(value_size, 1);
} slots SEC(".maps");

struct slot {
	u64 at;
	u32 bytes, flagged;
};

struct ring {
	u64 displaced; // when the last packet arrived that a newer one has pushed out
	u32 next, packets;
	u32 bytes, flagged; // these wrap
	u32 recent, unused; // ring_totals searches with the first
};

struct totals {
	u64 interval;
	u32 packets, bytes, flagged, unused;
};

INLINE struct slot *slot_at(struct slot *all, u64 i)
{
	if (i >= window)
		i -= window;
	barrier_var(i); // so that the verifier sees this very value being checked
	u64 last = window - 1;
	return i <= last ? all + i : all;
}

// ring_add records one packet. What flagged counts is the caller's choice.
INLINE void ring_add(struct ring *r, struct slot *all, u64 now, u32 bytes, u32 flagged)
{
	struct slot *s = slot_at(all, r->next);

	if (r->packets < window)
		r->packets++;
	else
		r->displaced = s->at;
	*s = (struct slot){ now, r->bytes, r->flagged };
	r->bytes += bytes, r->flagged += flagged;
	r->next = r->next + 1 < window ? r->next + 1 : 0;
}

// last_nth returns the slot of the nth newest packet, for n from 1 to r->packets.
INLINE struct slot *last_nth(struct ring *r, struct slot *all, u32 n) { return slot_at(all, r->next + window - n); }

INLINE bool is_recent(struct slot *s, u64 now) { return now < s->at + max_age; }

INLINE struct totals ring_totals(struct ring *r, struct slot *all, u64 now)
{
	struct totals t = { .interval = r->displaced ? min(less(now, r->displaced), max_age) : max_age };
	// In memory, the verifier need not follow each of its values.
	volatile u32 *recent = &r->recent;

	*recent = r->packets;
	if (*recent && !is_recent(last_nth(r, all, *recent), now)) {
		*recent = 0;
		for (u32 step = 1 << (WINDOW_BITS - 1); step; step >>= 1)
			if (*recent + step < r->packets && is_recent(last_nth(r, all, *recent + step), now))
				*recent += step;
	}
	if ((t.packets = *recent)) {
		struct slot *oldest = last_nth(r, all, t.packets);
		t.bytes = r->bytes - oldest->bytes, t.flagged = r->flagged - oldest->flagged;
	}
	return t;
}
