// The table of flows: an array with linear probing, which the daemon maps into its
// memory and alone writes. A look-up mostly costs one miss of the cache, and a change no system call.
#pragma once

#include "packet.h"

// The table is at most half full, so a flow lies further from its home once in 10^8 times.
#define MAX_PROBES 96
#define FLOW_WORDS (sizeof(struct flow) / sizeof(u32))

// The multipliers are random, so that nobody can choose flows that collide.
SETTING u64 multipliers[FLOW_WORDS];
SETTING u32 homes;

// Every index counts from 1; 0 is none. An entry is free if its flow has no version.
struct entry {
	struct flow flow;
	u32 passed; // by so many flows that lie further on
	u32 bucket; // if the flow enters the domain here
	u32 peer;   // if it leaves here
	u32 blocked;
};

MAPPED_ARRAY(struct entry) entries SEC(".maps");

INLINE bool same_flow(struct flow *a, struct flow *b)
{
	u32 difference = 0;

#pragma unroll
	for (int i = 0; i < FLOW_WORDS; i++)
		difference |= ((u32 *)a)[i] ^ ((u32 *)b)[i];
	return !difference;
}

INLINE u32 home_of(struct flow *flow)
{
	u64 sum = 0;

#pragma unroll
	for (int i = 0; i < FLOW_WORDS; i++)
		sum += ((u32 *)flow)[i] * multipliers[i];
	sum = (sum ^ sum >> 32) * 0x9e3779b97f4a7c15; // or ports in a row could lie in clumps
	return 1 + ((sum >> 32) * homes >> 32);
}

INLINE struct entry *find_flow(struct flow *flow, u32 home)
{
	for (int i = 0; i < MAX_PROBES; i++) {
		struct entry *e = bpf_map_lookup_elem(&entries, &(u32){ home + i });
		if (!e || same_flow(&e->flow, flow))
			return e;
		if (!e->passed)
			break;
	}
	return NULL;
}
