// The virtual queues: the twins of aqm.VQ and aqm.AVQ.
#pragma once

#include "marker.h"

enum arrivals { ALL_PACKETS, ACCEPTED_PACKETS, ECT_PACKETS };

struct vq_settings {
	u64 limit;         // in nanobytes, like the queue
	u64 longest_drain; // in which the link could carry 2^64 of those
	u64 theta_q64;
	// AVQ's. Its gain is alpha per nanosecond, and a step that times the time since the last.
	u64 gamma_q27, gain_q54, longest_step;
	enum arrivals arrivals;
	u32 unused;
};
SETTING struct vq_settings vq;

struct vq {
	u64 queued, drained;
	u64 rate_q43; // AVQ's, as a share of the link's
	u32 marking, unused;
};

#define ONE_Q43 (1ULL << 43)

INLINE void vq_drain(struct vq *v, u64 now, u64 rate_q64)
{
	u64 elapsed = now - v->drained;
	u64 gone = times_q64(min(elapsed, vq.longest_drain) * capacity, rate_q64);

	v->queued = elapsed > vq.longest_drain && rate_q64 ? 0 : less(v->queued, gone);
	v->drained = now;
}

INLINE bool vq_add(struct vq *v, u32 size)
{
	if (v->queued + size * NANO > vq.limit)
		return false;
	v->queued += size * NANO;
	return true;
}

INLINE enum verdict vq_arrive(struct vq *v, struct arrival *a)
{
	vq_drain(v, a->now, vq.theta_q64);
	if (!v->queued)
		v->marking = false;
	if ((!v->marking || a->ect) && !vq_add(v, a->size))
		v->marking = true;
	return v->marking ? MARK_VIRTUAL : PASS;
}

INLINE enum verdict avq_arrive(struct vq *v, struct ring *recent, struct slot *all, struct arrival *a)
{
	u64 step_q54 = min(a->now - v->drained, vq.longest_step) * vq.gain_q54;

	vq_drain(v, a->now, v->rate_q43 << 21);
	bool fits = vq_add(v, a->size);
	bool counts = a->ect || vq.arrivals == ALL_PACKETS || (vq.arrivals == ACCEPTED_PACKETS && fits);
	ring_add(recent, all, a->now, a->size, counts ? a->size : 0);
	struct totals t = ring_totals(recent, all, a->now);
	u64 load = load_q27(t.flagged, t.interval);

	u64 up_q43 = times_q64(vq.gamma_q27 << 26, step_q54), down_q43 = times_q64(load << 26, step_q54);
	v->rate_q43 = min(less(v->rate_q43 + up_q43, down_q43), ONE_Q43 - 1);
	return fits ? PASS : MARK_VIRTUAL;
}
