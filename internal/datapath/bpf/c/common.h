// Types, and arithmetic without floating point. A name ending in _qN holds its
// value times 2^N.
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;
typedef __s32 s32;
typedef __s64 s64;

#define INLINE static __always_inline
// The loader fills in a SETTING, and the verifier drops the code that it rules out.
#define SETTING const volatile

// What a program returns. NEXT leaves the packet to other people's filters.
#define NEXT (-1)
#define DROP 2

#define NANO 1000000000ULL
// Buckets count nanobits, so that a rate in bit/s brings a whole number each nanosecond.
#define NANOBITS_PER_BYTE (8 * NANO)

// The loader sets the length of an array.
#define ARRAY_WITH(flags, value_type)             \
	struct {                                  \
		__uint(type, BPF_MAP_TYPE_ARRAY); \
		__uint(map_flags, flags);         \
		__uint(max_entries, 1);           \
		__type(key, u32);                 \
		__type(value, value_type);        \
	}
#define ARRAY(value_type) ARRAY_WITH(0, value_type)
#define MAPPED_ARRAY(value_type) ARRAY_WITH(BPF_F_MMAPABLE, value_type)
#define PER_CPU(value_type)                              \
	struct {                                         \
		__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY); \
		__uint(max_entries, 1);                  \
		__type(key, u32);                        \
		__type(value, value_type);               \
	}

INLINE u64 min(u64 a, u64 b) { return a < b ? a : b; }
INLINE u64 max(u64 a, u64 b) { return a > b ? a : b; }

// less is a - b, but not below 0.
INLINE u64 less(u64 a, u64 b) { return a > b ? a - b : 0; }

// sign_of is all ones for a negative number, and otherwise 0. With it a choice needs
// no branch, and the verifier follows one path where it would follow thousands.
INLINE u64 sign_of(s64 x)
{
	barrier_var(x);
	x >>= 63;
	barrier_var(x);
	return x;
}

// times_q64 is the upper half of the 128-bit product.
INLINE u64 times_q64(u64 a, u64 b)
{
	u64 a_high = a >> 32, a_low = (u32)a, b_high = b >> 32, b_low = (u32)b;
	u64 middle = a_high * b_low + (a_low * b_low >> 32);

	return a_high * b_high + (middle >> 32) + (((u32)middle + a_low * b_high) >> 32);
}

// drain is what is left of an amount after a time at a rate, however long and fast.
INLINE u64 drain(u64 amount, u64 elapsed, u64 rate)
{
	bool overflows = (elapsed | rate) >> 32 && times_q64(elapsed, rate);

	return overflows ? 0 : less(amount, elapsed * rate);
}

// Under test, the programs are told what they otherwise ask the kernel.
SETTING bool under_test;

struct conditions {
	u64 now, coarse_lag, idle;
	u32 random, queued_packets, queued_bytes, unused;
} given;

INLINE u64 clock_now(void) { return under_test ? given.now : bpf_ktime_get_ns(); }
// The coarse clock costs a fifth as much, and moves only with the kernel's tick: every 1 to 10 ms, or about 2^COARSE_BITS ns.
#define COARSE_BITS 22
INLINE u64 coarse_now(void) { return under_test ? given.now - given.coarse_lag : bpf_ktime_get_coarse_ns(); }
INLINE u32 draw_q32(void) { return under_test ? given.random : bpf_get_prandom_u32(); }

char LICENSE[] SEC("license") = "Dual MIT/GPL";
