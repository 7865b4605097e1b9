// The PCN meters: the twins of pcn.ThresholdMeter, ExcessMeter and Dropping.
#pragma once

#include "marker.h"
#include "packet.h"

enum victims { NEITHER, MARKED, UNMARKED };

// Amounts are in nanobits. A meter whose rate is 0 is absent.
struct pcn_settings {
	u64 admissible, ramp_from, threshold, size;
	u64 supportable, depth, least_needed;
	u64 fixed_increment, increment_per_byte;
	u32 open_buffer;
	enum victims victims;
};
SETTING struct pcn_settings pcn;

// The excess meter's bucket is a queue too: of the tokens that it lacks.
struct pcn {
	u64 queued, lacking, last;
};

INLINE bool threshold_meter(struct pcn *m, struct arrival *a, u64 elapsed)
{
	u64 queued = drain(m->queued, elapsed, pcn.admissible);

	m->queued = min(queued + a->size * NANOBITS_PER_BYTE, pcn.size);
	return queued > pcn.ramp_from + times_q64(pcn.threshold - pcn.ramp_from, (u64)a->random_q32 << 32);
}

INLINE bool excess_meter(struct pcn *m, struct arrival *a, u64 elapsed)
{
	u64 cost = a->size * NANOBITS_PER_BYTE;

	m->lacking = drain(m->lacking, elapsed, pcn.supportable);
	if (a->ecn != CE && m->lacking + max(cost, pcn.least_needed) <= pcn.depth) {
		m->lacking += cost;
		return false;
	}
	m->lacking = drain(less(m->lacking, pcn.fixed_increment), a->size, pcn.increment_per_byte);
	return a->ecn != CE;
}

INLINE enum verdict pcn_arrive(struct pcn *m, struct arrival *a)
{
	enum verdict verdict = PASS;

	if (a->ect) {
		u64 elapsed = a->now - m->last;

		m->last = a->now;
		if (pcn.admissible && threshold_meter(m, a, elapsed) && a->ecn == ECT0)
			verdict = WARN_THRESHOLD;
		if (pcn.supportable && excess_meter(m, a, elapsed))
			verdict = MARK_EXCESS;
	}
	bool marked = verdict == MARK_EXCESS || a->ecn == CE;
	bool victim = !a->ect || marked == (pcn.victims == MARKED);

	return pcn.victims != NEITHER && victim && a->queued_bytes && a->queued_bytes + a->size > pcn.open_buffer ? DROP_PREFERENCE : verdict;
}
