// What every marker is given and returns: the twin of aqm.Marker.
#pragma once

#include "ring.h"

SETTING u64 capacity; // bytes per second
SETTING u32 buffer;

struct arrival {
	u64 now, idle;
	u32 size, random_q32;
	u32 queued_packets, queued_bytes;
	u8 ecn; // NOT_ECT outside the controlled class
	bool ect;
};

// A verdict is also the index of its counter. Marks come first; a marked packet
// that is not ECN-capable is dropped.
enum verdict {
	PASS,
	MARK_LOAD, MARK_CEILING, MARK_EARLY, MARK_VIRTUAL, MARK_EXCESS, WARN_THRESHOLD,
	DROP_EARLY, DROP_FORCED, DROP_OVERFLOW, DROP_PREFERENCE,
};
#define VERDICTS 16

const enum verdict *export_verdict __attribute__((unused)); // puts the names into the Go bindings

INLINE u64 time_for(u32 bytes) { return (bytes * NANO + capacity / 2) / capacity; }

#define ONE_Q27 (1ULL << 27)
#define MAX_LOAD 1000

// load_q27 is the share of the link that bytes take in an interval below 2^36 ns.
INLINE u64 load_q27(u32 bytes, u64 interval)
{
	u64 whole = max(interval, 1), busy = min(time_for(bytes), MAX_LOAD * whole);

	return (busy / whole << 27) + (busy % whole << 27) / whole;
}
