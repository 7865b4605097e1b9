// Random Early Detection: the twin of aqm.RED.
#pragma once

#include "marker.h"

// An idle time of 2^IDLE_BITS packets empties the average.
#define IDLE_BITS 40
#define ONE_Q32 (1ULL << 32)

struct red_settings {
	u64 min_q38, max_q38, end_q38; // the slope ends at max, or at twice that if gentle
	u64 max_p_q32, weight_q64, packet_time;
	u64 decay_q64[IDLE_BITS]; // (1 - weight)^(2^i)
	u32 spare, unused;
};
SETTING struct red_settings red;

struct red {
	u64 average_q38, unmarked, last;
};

INLINE void red_sample(struct red *r, struct arrival *a)
{
	u64 idle = min(min(a->idle, a->now - r->last) / red.packet_time, (1ULL << IDLE_BITS) - 1);
	u64 average = r->average_q38;

	for (int i = 0; i < IDLE_BITS && idle && average; i++, idle >>= 1) // a factor of one for each bit that is 0
		average = times_q64(average, red.decay_q64[i] | ((idle & 1) - 1));
	u64 queue_q38 = min(a->queued_packets, 1 << 25) << 38;
	r->average_q38 = average + times_q64(queue_q38, red.weight_q64) - times_q64(average, red.weight_q64);
	r->last = a->now;
}

// along_q32 is how much of rise lies behind x, on a slope from low to high.
INLINE u64 along_q32(u64 x, u64 low, u64 high, u64 rise_q32)
{
	return (x - low) / (((high - low) >> 20) + 1) * rise_q32 >> 20;
}

INLINE enum verdict red_arrive(struct red *r, struct arrival *a)
{
	red_sample(r, a);
	u64 average = r->average_q38, unmarked = r->unmarked, p_q32;

	r->unmarked = 0;
	if (average < red.min_q38 || a->queued_packets < red.spare)
		return PASS;
	if (average >= red.end_q38)
		return DROP_FORCED;
	if (average < red.max_q38)
		p_q32 = along_q32(average, red.min_q38, red.max_q38, red.max_p_q32);
	else
		p_q32 = red.max_p_q32 + along_q32(average, red.max_q38, red.end_q38, ONE_Q32 - red.max_p_q32);
	if (a->random_q32 * less(ONE_Q32, unmarked * p_q32) >> 32 < p_q32)
		return MARK_EARLY;
	r->unmarked = min(unmarked + 1, 1ULL << 31);
	return PASS;
}
