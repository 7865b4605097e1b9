// The table of flows: a chained hash table in two arrays, which the daemon maps
// into its memory and alone writes. A look-up costs a quarter of one in the
// kernel's own hash map, and a change costs no system call.
#pragma once

#include "packet.h"

#define MAX_CHAIN 16
#define FLOW_WORDS (sizeof(struct flow) / sizeof(u32))

// The multipliers are random, so that nobody can choose flows that collide.
SETTING u64 multipliers[FLOW_WORDS];
SETTING u32 hash_shift;

// Every index counts from 1; 0 is none.
struct entry {
	struct flow flow;
	u32 next;
	u32 bucket; // if the flow enters the domain here
	u32 peer;   // if it leaves here
	u32 blocked;
};

MAPPED_ARRAY(u64) chains SEC(".maps");
MAPPED_ARRAY(struct entry) entries SEC(".maps");

INLINE bool same_flow(struct flow *a, struct flow *b)
{
	u32 difference = 0;

#pragma unroll
	for (int i = 0; i < FLOW_WORDS; i++)
		difference |= ((u32 *)a)[i] ^ ((u32 *)b)[i];
	return !difference;
}

INLINE struct entry *find_flow(struct flow *flow)
{
	u64 sum = 0;

#pragma unroll
	for (int i = 0; i < FLOW_WORDS; i++)
		sum += ((u32 *)flow)[i] * multipliers[i];
	u32 index = sum >> hash_shift;
	u64 *first = bpf_map_lookup_elem(&chains, &index);

	index = first ? *first : 0;
	for (int i = 0; i < MAX_CHAIN && index; i++) {
		struct entry *e = bpf_map_lookup_elem(&entries, &index);
		if (!e || same_flow(&e->flow, flow))
			return e;
		index = e->next;
	}
	return NULL;
}
