// A fragmented datagram is policed and counted at its first fragment: the twin of datapath/fragments.go.
#pragma once

#include "flows.h"

#define DATAGRAM_SLOTS 1024
#define BYTES_PER_FRAGMENT 512

struct fragment {
	u32 id;
	u32 data, size; // the offset and the size of its part of the datagram
	u32 headers;    // the size of the whole datagram's
	u32 length;     // that of UDP, once widen has read it
	bool of_udp, first;
};

// The fragments of a datagram come on one CPU, so this needs no lock.
struct datagram {
	struct flow ends;
	u32 id, bytes, fragments;
};
ARRAY(struct datagram) datagrams SEC(".maps");

INLINE bool is_fragment(struct packet *p) { return p->flow.version == 4 ? !p->transport : p->flow.protocol == FRAGMENT_HEADER; }

// is_rsvp also knows the fragments of a large message.
INLINE bool is_rsvp(struct __sk_buff *skb, struct packet *p)
{
	u8 protocol = p->flow.protocol;

	if (p->flow.version == 6 && protocol == FRAGMENT_HEADER)
		bpf_skb_load_bytes(skb, p->transport, &protocol, 1);
	return protocol == RSVP;
}

// parse_fragment fills in f, which is zero.
INLINE void parse_fragment(struct __sk_buff *skb, struct packet *p, struct fragment *f)
{
	struct {
		u8 next, reserved;
		u16 offset;
		u32 id;
	} h;

	if (p->flow.version == 4) {
		f->headers = (bpf_ntohs(p->start[0]) >> 8 & 0xf) * 4, f->data = p->ip + f->headers;
		f->id = bpf_ntohs(p->start[2]), f->of_udp = p->flow.protocol == UDP, f->first = !(p->start[3] & bpf_htons(0x1fff));
	} else if (!bpf_skb_load_bytes(skb, p->transport, &h, sizeof h)) {
		f->headers = p->transport - p->ip, f->data = p->transport + sizeof h;
		f->id = bpf_ntohl(h.id), f->of_udp = h.next == UDP, f->first = !(bpf_ntohs(h.offset) >> 3);
	}
	f->size = less(p->ip + p->size, f->data);
}

// widen makes p the whole datagram, if f is the first fragment of one.
INLINE bool widen(struct __sk_buff *skb, struct packet *p, struct fragment *f)
{
	u16 udp[4];

	if (!f->first || !f->of_udp || f->size < sizeof udp || bpf_skb_load_bytes(skb, f->data, udp, sizeof udp))
		return false;
	p->flow.ports[0] = udp[0], p->flow.ports[1] = udp[1], p->flow.protocol = UDP;
	f->length = bpf_ntohs(udp[2]);
	p->largest = p->size = max(p->size, f->headers + f->length);
	return true;
}

INLINE struct datagram *slot_of(struct fragment *f)
{
	u32 index = f->id % DATAGRAM_SLOTS;

	return bpf_map_lookup_elem(&datagrams, &index);
}

INLINE struct flow ends_of(struct packet *p)
{
	struct flow ends = p->flow;

	ends.ports[0] = ends.ports[1] = ends.protocol = 0;
	return ends;
}

// expect_rest takes a first fragment that has been widened, and is reserved.
INLINE void expect_rest(struct packet *p, struct fragment *f)
{
	struct datagram *d = slot_of(f);

	if (d)
		d->ends = ends_of(p), d->id = f->id, d->bytes = less(f->length, f->size), d->fragments = f->length / BYTES_PER_FRAGMENT;
}

// is_expected reports whether f is one of the fragments that are yet to come.
INLINE bool is_expected(struct packet *p, struct fragment *f)
{
	struct datagram *d = slot_of(f);
	struct flow ends = ends_of(p);

	if (!d || f->first || !f->of_udp || f->id != d->id || !same_flow(&ends, &d->ends) || f->size > d->bytes || !d->fragments)
		return false;
	d->bytes -= f->size, d->fragments--;
	return true;
}
