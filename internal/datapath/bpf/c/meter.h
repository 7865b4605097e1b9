// A link's side of the gauge: the twin of gauge.Meter.
#pragma once

#include "gauge.h"
#include "lbm.h"

#define BIN_BITS 25
#define BINS 8
#define TICK_BITS 24
#define FADING_BITS 13 // after so many ticks nothing is left
#define WHOLE_SHARE 0xffff
#define GUARD_FOR (60 * NANO)

struct meter_settings {
	u64 fading_q64[FADING_BITS]; // after 2^i ticks
	u64 pace_us_q16;             // for each gauge of a period
	u32 address[4], id;
	u32 best_effort_limit;
};
SETTING struct meter_settings meter;

struct bin {
	u64 number, bytes;
};

struct meter {
	struct bin bins[BINS];
	s64 sums[SUMS];
	u64 faded, guards; // a tick, and a time
};

INLINE void meter_count(struct meter *m, u64 now, u32 size)
{
	struct bin *b = &m->bins[(now >> BIN_BITS) % BINS];

	b->bytes = (b->number == now >> BIN_BITS) * b->bytes + size;
	b->number = now >> BIN_BITS;
}

// meter_load is in bit/s.
INLINE u64 meter_load(struct meter *m, u64 now)
{
	u64 bytes = 0, span = ((u64)(BINS - 1) << BIN_BITS) + now % (1 << BIN_BITS);

	for (int i = 0; i < BINS; i++)
		bytes += m->bins[i].bytes & sign_of((now >> BIN_BITS) - m->bins[i].number - BINS);
	return bytes * 8000000 / (span / 1000);
}

// meter_take fades the sums and takes a gauge's top-up and its claim. It leaves the sums without the claim in seen.
INLINE void meter_take(struct meter *m, u64 now, struct gauge *g, s64 *seen)
{
	u64 ticks = (now >> TICK_BITS) - m->faded, left_q64 = sign_of(ticks - (1 << FADING_BITS));
	s64 rate = 1000LL * (s32)bpf_ntohl(g->claim_rate), burst = (s32)bpf_ntohl(g->claim_burst);

	for (int i = 0; i < FADING_BITS; i++)
		left_q64 = times_q64(left_q64, meter.fading_q64[i] | ~sign_of(ticks << (63 - i)));
	for (int i = 0; i < SUMS; i++) {
		u64 sign = sign_of(m->sums[i]);
		// Twice the size, so that the product can be rounded.
		u64 size = (times_q64(2 * ((m->sums[i] ^ sign) - sign), left_q64) + 1) / 2;
		seen[i] = m->sums[i] = (size ^ sign) - sign + bpf_be64_to_cpu(g->top_up[i]);
	}
	m->sums[MEAN] += rate, m->sums[PEAK] += rate, m->sums[BURSTS] += burst * burst;
	m->faded = now >> TICK_BITS, m->guards = now + GUARD_FOR;
}

INLINE u64 positive(s64 x) { return x & ~sign_of(x); }
INLINE s64 least(s64 a, s64 b) { return a - positive(a - b); }

// root is Newton's method, with enough steps for any x below 2^62.
INLINE u64 root(u64 x)
{
	u64 r = 1ULL << 31;

	for (int i = 0; i < 36; i++)
		r = (r + x / r) / 2;
	return r;
}

// kbits rounds a rate into a field.
INLINE s32 kbits(s64 rate)
{
	const s64 most = 1000LL * 0x7fffffff;

	return (u64)least(positive(rate + most + 500), 2 * most) / 1000 - 0x7fffffff;
}

INLINE void copy_address(u32 *to)
{
	for (int i = 0; i < 4; i++)
		to[i] = meter.address[i];
}

// keep_least puts this link's figure into a field if it is the worst so far.
INLINE void keep_least(struct gauge *g, u32 *field, u32 *at, s32 own)
{
	if (!g->links || own < (s32)bpf_ntohl(*field)) {
		*field = bpf_htonl(own);
		copy_address(at);
	}
}

// unmarked_share is what the marker would leave unmarked at a load in bit/s.
INLINE u64 unmarked_share(u64 load)
{
	u64 share_q27 = ((u64)least(load, 8 * capacity) << 24) / capacity, step = ((share_q27 >> (26 - TABLE_BITS)) + 1) >> 1;

	barrier_var(step);
	if (share_q27 >= lbm.ceiling_q27 || step > 1 << TABLE_BITS)
		return 0;
	return WHOLE_SHARE - (lbm.curve_q32[step] >> 16);
}

// meter_write writes the link into a gauge's reading.
INLINE void meter_write(struct gauge *g, s64 load, s64 *s)
{
	u64 rate = 8 * capacity, threshold = bpf_ntohs(g->threshold);
	s64 mean = load + positive(s[MEAN]), claim = 1000LL * (s32)bpf_ntohl(g->claim_rate);
	// Three deviations, and a fourth as the steady flows come to a twentieth of the link.
	u64 deviations_q10 = 3 * 1024 + (u64)least(positive(s[STEADY]), rate / 20) * 20 * 1024 / rate;
	s64 peak = load + least(s[MEAN] + (deviations_q10 * 1000 * root(positive(s[VARIANCE])) >> 10), s[PEAK]);
	s64 ceiling = max(rate * 95 / 100, rate * (WHOLE_SHARE + threshold) / (2 * WHOLE_SHARE));
	u64 free_buffer = 2ULL * buffer / 3, unmarked = unmarked_share(positive(mean + claim));
	u64 pace_us = (u64)least(max(positive(s[GAUGES_Q16]), 1 << 16), 1ULL << 32) / 16 * meter.pace_us_q16 >> 28;

	if (!g->links || (u64)kbits(load) * bpf_ntohl(g->rate) > (u64)bpf_ntohl(g->load) * kbits(rate)) {
		g->rate = bpf_htonl(kbits(rate)), g->load = bpf_htonl(kbits(load));
		copy_address(g->fullest);
	}
	keep_least(g, &g->spare, g->spare_at, kbits(threshold * rate / WHOLE_SHARE - mean));
	keep_least(g, &g->room, g->room_at, kbits(least(ceiling - mean, rate - peak)));
	keep_least(g, &g->depth, g->depth_at, root(positive(free_buffer * free_buffer - positive(s[BURSTS]))));
	g->unmarked = bpf_htons(g->links ? unmarked * bpf_ntohs(g->unmarked) / WHOLE_SHARE : unmarked);
	g->pace_us = bpf_htonl(max(least(pace_us, 0x7fffffff), bpf_ntohl(g->pace_us)));
	g->route = bpf_htonl(31 * bpf_ntohl(g->route) + meter.id);
	g->links = bpf_htons(bpf_ntohs(g->links) + 1);
	g->checksum = 0;
	g->checksum = gauge_checksum(g);
}
