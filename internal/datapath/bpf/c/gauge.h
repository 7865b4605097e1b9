// The gauge on the wire: the twin of gauge.Is and gauge.Parse.
#pragma once

#include "packet.h"

#define GAUGE_PORT 0x4c47
#define GAUGE_MAGIC 0x4c476731 // "LGg1"
#define UDP_HEADER 8

enum { MEAN, PEAK, VARIANCE, STEADY, BURSTS, GAUGES_Q16, SUMS };

// In network order. Rates are in kbit/s, but those of top_up in bit/s; shares are in 65535ths.
struct gauge {
	u32 magic;
	u16 threshold, period;
	u64 serial;
	u32 ingress[4];
	u64 top_up[SUMS];
	u32 claim_rate, claim_burst;

	u16 links, unmarked;
	u32 route, pace_us;
	u32 rate, load, spare, room, depth, unused;
	u32 fullest[4], spare_at[4], room_at[4], depth_at[4];
	u16 zero, checksum;
};

INLINE bool is_gauge(struct __sk_buff *skb, struct packet *p)
{
	u32 magic;

	return p->flow.ports[1] == bpf_htons(GAUGE_PORT) && p->flow.protocol == UDP &&
	       p->ip + p->size == p->transport + UDP_HEADER + sizeof(struct gauge) &&
	       !bpf_skb_load_bytes(skb, p->transport + UDP_HEADER, &magic, sizeof magic) && magic == bpf_htonl(GAUGE_MAGIC);
}

// gauge_checksum is 0 for a gauge that holds its own.
INLINE u16 gauge_checksum(struct gauge *g)
{
	u32 sum = bpf_csum_diff(NULL, 0, (u32 *)g, sizeof *g, 0);

	sum = (sum >> 16) + (u16)sum;
	return ~((sum >> 16) + sum);
}
