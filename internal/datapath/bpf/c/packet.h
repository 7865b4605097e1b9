// Reading a packet's headers and setting its ECN field: the twin of package iphdr.
#pragma once

#include "common.h"

enum { NOT_ECT, ECT1, ECT0, CE };
enum { HOP_BY_HOP = 0, TCP = 6, UDP = 17, DCCP = 33, ROUTING = 43, FRAGMENT_HEADER = 44, RSVP = 46, DESTINATION = 60, SCTP = 132, UDP_LITE = 136 };
enum { ETHER_IPV4 = 0x0800, ETHER_IPV6 = 0x86dd, ETHER_VLAN = 0x8100, ETHER_QINQ = 0x88a8 };

#define MAX_TAGS 2
#define MAX_EXTENSIONS 8
#define ANY_CLASS 0xff

SETTING u32 link_header; // its size on this interface
SETTING u8 controlled_class;

// An IPv4 address takes the first word. The ports are in network order.
struct flow {
	u32 src[4], dst[4];
	u16 ports[2];
	u8 protocol, version;
	u16 zero;
};

struct packet {
	struct flow flow;
	u32 ip;       // the offset of the IP header
	u32 transport; // and that of the next
	u32 size;     // IP bytes on the wire
	u32 segments; // how many packets those are; more than one with GSO
	u32 largest;  // the size of the first
	u16 start[6]; // of the IP header
	u8 dscp, ecn, ttl;
	bool has_options; // for routers, as Router Alert is
};

enum parsed { PARSED, NOT_IP, CUT_OFF };

INLINE bool is_tag(u16 ethertype) { return ethertype == bpf_htons(ETHER_VLAN) || ethertype == bpf_htons(ETHER_QINQ); }
INLINE bool is_tagged(struct __sk_buff *skb) { return skb->vlan_present || is_tag(skb->protocol); }
INLINE bool is_local(struct __sk_buff *skb) { return skb->ingress_ifindex == 0; }
INLINE bool is_controlled(struct packet *p) { return controlled_class == ANY_CLASS || p->dscp == controlled_class; }

// linear returns a part of the packet, if that lies in its first buffer. It nearly always
// does, and going there directly is several times as fast as asking the kernel.
INLINE u32 *linear(struct __sk_buff *skb, u64 offset, u32 size)
{
	barrier_var(offset);
	if (offset > 0x1fff)
		return NULL;
	void *start = (void *)(long)skb->data + offset;
	return start + size <= (void *)(long)skb->data_end ? start : NULL;
}

// load copies a whole number of words, and reports whether the packet has them.
INLINE bool load(struct __sk_buff *skb, u32 offset, void *to, u32 size)
{
	u32 *from = linear(skb, offset, size);

	if (!from)
		return !bpf_skb_load_bytes(skb, offset, to, size);
	__builtin_memcpy(__builtin_assume_aligned(to, 4), from, size);
	return true;
}

INLINE bool has_ports(u8 protocol)
{
	return protocol == UDP || protocol == TCP || protocol == DCCP || protocol == SCTP || protocol == UDP_LITE;
}

// parse_ipv4 and parse_ipv6 return the offset of the transport header, or one of these.
enum { BROKEN = -1, FRAGMENT = 0 };

INLINE int parse_ipv4(struct __sk_buff *skb, struct packet *p)
{
	struct {
		u8 version_length, class;
		u16 length, id, fragment;
		u8 ttl, protocol;
		u16 checksum;
		u32 src, dst;
	} h;

	if (!load(skb, p->ip, &h, sizeof h) || h.version_length >> 4 != 4)
		return BROKEN;
	u32 length = (h.version_length & 0xf) * 4;
	if (length < sizeof h || p->ip + length > skb->len)
		return BROKEN;
	__builtin_memcpy(p->start, &h, sizeof p->start);
	p->flow.version = 4, p->flow.protocol = h.protocol, p->flow.src[0] = h.src, p->flow.dst[0] = h.dst;
	p->dscp = h.class >> 2, p->ecn = h.class & 3, p->ttl = h.ttl, p->size = bpf_ntohs(h.length);
	p->has_options = length > sizeof h;
	return h.fragment & bpf_htons(0x3fff) ? FRAGMENT : p->ip + length;
}

// A fragment header ends the walk, and so becomes the flow's protocol.
INLINE int parse_ipv6(struct __sk_buff *skb, struct packet *p)
{
	struct {
		u16 start, label, length;
		u8 next, ttl;
		u32 addresses[8];
	} h;

	if (!load(skb, p->ip, &h, sizeof h) || bpf_ntohs(h.start) >> 12 != 6)
		return BROKEN;
	u8 class = bpf_ntohs(h.start) >> 4;
	__builtin_memcpy(p->flow.src, h.addresses, sizeof p->flow.src);
	__builtin_memcpy(p->flow.dst, h.addresses + 4, sizeof p->flow.dst);
	p->start[0] = h.start, p->start[1] = h.label, p->flow.version = 6;
	p->dscp = class >> 2, p->ecn = class & 3, p->ttl = h.ttl, p->size = sizeof h + bpf_ntohs(h.length);
	p->has_options = h.next == HOP_BY_HOP;

	u32 at = p->ip + sizeof h;
	u8 next = h.next, extension[8];
	for (int i = 0; i < MAX_EXTENSIONS && (next == HOP_BY_HOP || next == ROUTING || next == DESTINATION); i++) {
		if (bpf_skb_load_bytes(skb, at, extension, sizeof extension))
			break;
		next = extension[0], at += (extension[1] + 1) * 8;
	}
	p->flow.protocol = next;
	return at;
}

// count_segments sizes a GSO packet as the packets that it will become.
INLINE void count_segments(struct __sk_buff *skb, struct packet *p, u32 transport)
{
	u32 headers = transport - p->ip + 8;
	u8 data_offset;

	if (p->flow.protocol == TCP && !bpf_skb_load_bytes(skb, transport + 12, &data_offset, 1))
		headers = transport - p->ip + (data_offset >> 4) * 4;
	u32 payload = less(skb->len - p->ip, headers);
	p->segments = max((payload + skb->gso_size - 1) / skb->gso_size, 1);
	p->size = payload + p->segments * headers;
	p->largest = min(p->size, headers + skb->gso_size);
}

// parse fills in p, which is zero.
INLINE enum parsed parse(struct __sk_buff *skb, struct packet *p)
{
	u16 ethertype = skb->protocol;
	int transport;

	p->ip = link_header;
	for (int i = 0; i < MAX_TAGS && is_tag(ethertype); i++, p->ip += 4)
		if (bpf_skb_load_bytes(skb, p->ip + 2, &ethertype, 2))
			return CUT_OFF;
	if (ethertype == bpf_htons(ETHER_IPV4))
		transport = parse_ipv4(skb, p);
	else if (ethertype == bpf_htons(ETHER_IPV6))
		transport = parse_ipv6(skb, p);
	else
		return NOT_IP;
	if (transport == BROKEN)
		return CUT_OFF;

	// The header's length leaves out Ethernet's padding.
	p->segments = 1, p->largest = p->size = min(p->size, skb->len - p->ip);
	if (transport == FRAGMENT)
		return PARSED;
	p->transport = transport;
	if (has_ports(p->flow.protocol)) // they stay 0 if they are cut off
		load(skb, transport, p->flow.ports, sizeof p->flow.ports);
	if (skb->gso_size)
		count_segments(skb, p, transport);
	return PARSED;
}

// set_class sets the DSCP and the ECN field, and returns what the program should.
INLINE int set_class(struct __sk_buff *skb, struct packet *p, u8 dscp, u8 ecn)
{
	u16 before = p->start[0], class = dscp << 2 | ecn;

	if (ecn == p->ecn && dscp == p->dscp)
		return NEXT;
	if (p->flow.version == 6) {
		p->start[0] = (before & bpf_htons(0xf00f)) | bpf_htons(class << 4);
		return bpf_skb_store_bytes(skb, p->ip, p->start, 4, BPF_F_RECOMPUTE_CSUM) ? DROP : NEXT;
	}
	p->start[0] = (before & bpf_htons(0xff00)) | bpf_htons(class);
	u32 sum = (u16)~p->start[5] + (u16)~before + p->start[0]; // RFC 1624, Eq. 3
	sum = (sum >> 16) + (u16)sum;
	p->start[5] = ~((sum >> 16) + sum);

	u16 *header = (u16 *)linear(skb, p->ip, sizeof p->start);
	if (!header)
		return bpf_skb_store_bytes(skb, p->ip, p->start, sizeof p->start, 0) ? DROP : NEXT;
	header[0] = p->start[0], header[5] = p->start[5];
	return NEXT;
}

INLINE int set_ecn(struct __sk_buff *skb, struct packet *p, u8 ecn) { return set_class(skb, p, p->dscp, ecn); }
