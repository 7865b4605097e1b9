// The times that packets wait: the twin of histogram.Histogram's buckets.
#pragma once

#include "common.h"

#define FINE 7
#define WAIT_BITS 36
#define BUCKETS ((WAIT_BITS - FINE + 1) << FINE)

struct waits {
	u64 buckets[BUCKETS];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct waits);
} histogram SEC(".maps");

// count_waits is not static, so that the verifier checks it once and apart.
__noinline int count_waits(u64 wait, u32 packets)
{
	u32 zero = 0;
	struct waits *w = bpf_map_lookup_elem(&histogram, &zero);
	u64 dropped = 0;

	wait = min(wait, (1ULL << WAIT_BITS) - 1);
	for (int step = 16; step; step /= 2)
		dropped += step & ~sign_of((wait >> (dropped + step)) - (1 << FINE));
	u64 bucket = (dropped << FINE) + (wait >> dropped);
	barrier_var(bucket);
	if (w && bucket < BUCKETS)
		w->buckets[bucket] += packets;
	return 0;
}
