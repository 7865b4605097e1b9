// Load-based marking with early random discard: the twin of dqm.LBM.
#pragma once

#include "marker.h"

#define TABLE_BITS 10

struct lbm_settings {
	u64 ceiling_q27, squeeze_from_q27, squeeze_to_q27;
	u32 discard_above;
	u32 curve_q32[(1 << TABLE_BITS) + 1];
};
SETTING struct lbm_settings lbm;

INLINE enum verdict lbm_mark(u64 load_q27, u32 random_q32)
{
	if (load_q27 >= lbm.ceiling_q27)
		return MARK_CEILING;
	u64 step = ((load_q27 >> (26 - TABLE_BITS)) + 1) >> 1;
	barrier_var(step);
	return step <= 1 << TABLE_BITS && random_q32 < lbm.curve_q32[step] ? MARK_LOAD : PASS;
}

INLINE enum verdict lbm_discard(u64 load_q27, u32 queued, u32 random_q32)
{
	u64 over = less(queued, lbm.discard_above);

	if (!over)
		return PASS;
	u64 range_q27 = lbm.squeeze_to_q27 - lbm.squeeze_from_q27;
	u64 span = min(less(lbm.squeeze_to_q27, load_q27), range_q27) * (buffer - lbm.discard_above) / range_q27;
	if (over > span)
		return DROP_FORCED;
	return random_q32 * span < over << 32 ? DROP_EARLY : PASS;
}

struct loads {
	u64 all_q27, reserved_q27;
};

// lbm_measure gives one slot to the bytes, of one packet or of a batch.
INLINE void lbm_measure(struct ring *recent, struct slot *all, u64 now, u32 bytes, u32 reserved, struct loads *loads)
{
	ring_add(recent, all, now, bytes, reserved);
	struct totals t = ring_totals(recent, all, now);

	loads->all_q27 = load_q27(t.bytes, t.interval), loads->reserved_q27 = load_q27(t.flagged, t.interval);
}

INLINE enum verdict lbm_judge(struct loads *loads, struct arrival *a)
{
	return a->ect ? lbm_mark(loads->reserved_q27, a->random_q32) : lbm_discard(loads->all_q27, a->queued_bytes, a->random_q32);
}
