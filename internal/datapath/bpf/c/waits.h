// The times that packets wait: the twin of histogram.Histogram's buckets.
#pragma once

#include "common.h"

#define FINE 7
#define WAIT_BITS 36
#define BUCKETS ((WAIT_BITS - FINE + 1) << FINE)

INLINE u64 bucket_of(u64 wait)
{
	u64 dropped = 0;

	wait = min(wait, (1ULL << WAIT_BITS) - 1);
	for (int step = 16; step; step /= 2)
		dropped += step & ~sign_of((wait >> (dropped + step)) - (1 << FINE));
	return (dropped << FINE) + (wait >> dropped);
}
