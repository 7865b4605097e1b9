// What a gateway counts for each peer: the twin of lcg's tablePeer.
#pragma once

#include "packet.h"
#include "ring.h"

// The twin of pcn.Level and pcn.Volumes.
struct precongestion {
	u64 level_q31;
	u64 bytes[4]; // by codepoint
};

struct peer {
	struct bpf_spin_lock lock;
	u32 unused;
	struct ring ring; // flagged counts the marks
	struct precongestion precongestion; // whose bytes are only the daemon's own
};
ARRAY(struct peer) peers SEC(".maps");

// The daemon writes these.
struct tuning {
	u32 scale_q16, gain_q31; // the scale is below 2^24
	u64 unused;
	u8 address[16]; // of the peer, for the daemon that takes over
};
MAPPED_ARRAY(struct tuning) tunings SEC(".maps"); // by peer

// Each CPU counts bytes by itself. One that sees many packets gives the ring a slot for each stride of them.
struct share {
	u64 bytes[4], excess;
	u64 tick;
	u32 seen, stride; // in this tick
	u32 packets, marks, size; // since the last slot
	u32 owed_q16; // the part of a mark that no slot has got yet
};
PER_CPU(struct share) shares SEC(".maps"); // by peer

#define SLOTS_PER_TICK 64
SETTING u32 max_stride;

INLINE void record(u32 index, u32 size, u32 segments, u64 marked)
{
	struct peer *peer = bpf_map_lookup_elem(&peers, &index);
	struct slot *all = bpf_map_lookup_elem(&slots, &index);
	struct tuning *tuning = bpf_map_lookup_elem(&tunings, &index);

	if (!peer || !all || !tuning)
		return;
	u64 now = clock_now(), gain_q31 = tuning->gain_q31;
	struct precongestion *p = &peer->precongestion;

	bpf_spin_lock(&peer->lock);
	for (u32 i = 0; i < MAX_SEGMENTS && size; i++) {
		u32 part = size / (min(segments, MAX_SEGMENTS) - i);
		ring_add(&peer->ring, all, now, part, marked);
		p->level_q31 += marked * gain_q31 - ((p->level_q31 * gain_q31 + (1 << 30)) >> 31);
		size -= part;
	}
	bpf_spin_unlock(&peer->lock);
}

INLINE void choose_stride(struct share *s, u64 tick)
{
	u64 ticks = tick - s->tick;

	s->stride = min(s->seen / ticks / SLOTS_PER_TICK, max_stride);
	s->tick = tick, s->seen = 0;
	if (s->stride <= 1) // what is left over would pass for recent
		s->packets = s->marks = s->size = 0;
}

// count is not static, so that the verifier checks it once and apart.
__noinline int count(u32 index, u32 size, u32 segments, u32 ecn)
{
	struct share *s = bpf_map_lookup_elem(&shares, &index);
	u64 tick = coarse_now() >> COARSE_BITS, marked = ecn != ECT0;

	if (!s)
		return 0;
	if (tick != s->tick)
		choose_stride(s, tick);
	s->bytes[ecn & 3] += size, s->seen += segments;
	if (s->stride > 1) {
		s->packets += segments, s->marks += marked * segments, s->size += size;
		if (s->packets < s->stride)
			return 0;
		s->owed_q16 += ((u64)s->marks << 16) / s->packets;
		size = s->size, segments = 1, marked = s->owed_q16 >> 16;
		s->owed_q16 &= 0xffff, s->packets = s->marks = s->size = 0;
	}
	record(index, size, segments, marked);
	return 0;
}
