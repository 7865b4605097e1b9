// A gateway's data path: the twin of lcg.Table.
#include "bucket.h"
#include "flows.h"
#include "fragments.h"
#include "gauge.h"
#include "peer.h"

SETTING bool drop_excess, tell_marks, classify, any_source_port;

struct mark {
	struct flow flow;
	u32 size;
};
const struct mark *export_mark __attribute__((unused)); // puts it into the Go bindings

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} marks SEC(".maps");

struct taken_gauge {
	struct gauge gauge;
	struct flow flow;
	u32 size;
	u8 dscp, ecn;
};
const struct taken_gauge *export_taken_gauge __attribute__((unused));

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} gauges SEC(".maps");

// The twin of datapath.EdgeCounters.
struct edge_counters {
	u64 dropped_ce, fragments;
};
ARRAY(struct edge_counters) edge SEC(".maps");

#define COUNT(field)                                                          \
	do {                                                                  \
		struct edge_counters *c = bpf_map_lookup_elem(&edge, &(u32){ 0 }); \
		if (c)                                                        \
			__sync_fetch_and_add(&c->field, 1);                   \
	} while (0)

// A tagged frame is its VLAN interface's business, not this one's.
INLINE enum parsed parse_own(struct __sk_buff *skb, struct packet *p) { return is_tagged(skb) ? NOT_IP : parse(skb, p); }

// The kernel forwards a Path only while the daemon is dead. The nodes on either
// side would then take each other for neighbours, and leave this one out for good.
INLINE bool has_slipped(struct __sk_buff *skb, struct packet *p) { return p->flow.protocol == RSVP && p->has_options && !is_local(skb); }

// loadgate_hold treats what leaves by an edge interface.
SEC("tc") int loadgate_hold(struct __sk_buff *skb)
{
	const u8 plain_ipv4 = 0x45, *start = (u8 *)linear(skb, link_header, 1);

	if (skb->protocol == bpf_htons(ETHER_IPV4) && start && *start == plain_ipv4)
		return NEXT;
	struct packet p = {};
	return parse_own(skb, &p) == PARSED && has_slipped(skb, &p) ? DROP : NEXT;
}

// find_entry leaves in p the flow that it has looked for last.
INLINE struct entry *find_entry(struct packet *p, u32 home)
{
	struct entry *e = find_flow(&p->flow, home);

	if (e || !any_source_port)
		return e;
	p->flow.ports[0] = 0;
	return find_flow(&p->flow, home_of(&p->flow));
}

enum treatment { RESERVED, BEST_EFFORT, DISCARDED };

INLINE enum treatment police(struct packet *p)
{
	u32 home = home_of(&p->flow);
	// A bucket mostly has its flow's index, so its cache line can be on its way during the search.
	volatile struct bucket *likely = bpf_map_lookup_elem(&buckets, &home);
	if (likely)
		(void)likely->spent;
	struct entry *e = find_entry(p, home);
	u32 index = e ? e->bucket : 0;

	if ((p->ecn == CE && (index || !classify)) || (e && e->blocked)) { // RFC 6660 §5.1
		if (p->ecn == CE)
			COUNT(dropped_ce);
		return DISCARDED;
	}
	struct bucket *b = index ? bpf_map_lookup_elem(&buckets, &index) : NULL;
	struct tuning *tuning = b ? bpf_map_lookup_elem(&tunings, &b->spec.peer) : NULL;
	if (!b || !tuning)
		return BEST_EFFORT;
	if (conforms(b, p, tuning->scale_q16))
		return RESERVED;
	struct share *share = bpf_map_lookup_elem(&shares, &b->spec.peer);
	if (share)
		share->excess += p->size;
	return drop_excess ? DISCARDED : BEST_EFFORT;
}

// police_fragment is not static, so that the verifier checks it once and apart.
__noinline int police_fragment(struct __sk_buff *skb)
{
	struct packet p = {};
	struct fragment f = {};

	COUNT(fragments);
	parse(skb, &p);
	parse_fragment(skb, &p, &f);
	if (p.ecn != CE && is_expected(&p, &f))
		return RESERVED;
	bool first = widen(skb, &p, &f);
	enum treatment treatment = police(&p);
	if (first && treatment == RESERVED)
		expect_rest(&p, &f);
	return treatment;
}

// loadgate_enter treats what leaves by a core interface.
SEC("tc") int loadgate_enter(struct __sk_buff *skb)
{
	struct packet p = {};
	enum parsed parsed = parse_own(skb, &p);

	if (parsed == CUT_OFF || has_slipped(skb, &p))
		return DROP;
	if (parsed == NOT_IP || (!classify && !is_controlled(&p)) || (is_local(skb) && is_rsvp(skb, &p)))
		return NEXT;
	if (is_gauge(skb, &p)) // links believe what it says, so no host may send one
		return is_local(skb) ? NEXT : DROP;

	switch (is_fragment(&p) ? police_fragment(skb) : police(&p)) {
	case RESERVED:
		return set_class(skb, &p, classify ? controlled_class : p.dscp, ECT0);
	case BEST_EFFORT:
		return classify ? set_class(skb, &p, is_controlled(&p) ? 0 : p.dscp, p.ecn) : set_ecn(skb, &p, NOT_ECT);
	default:
		return DROP;
	}
}

// take_gauge hands one to the daemon.
INLINE int take_gauge(struct __sk_buff *skb, struct packet *p)
{
	struct taken_gauge *t = bpf_ringbuf_reserve(&gauges, sizeof *t, 0);

	if (t) {
		bpf_skb_load_bytes(skb, p->transport + UDP_HEADER, &t->gauge, sizeof t->gauge); // or else it is zeros
		t->flow = p->flow, t->size = p->size, t->dscp = p->dscp, t->ecn = p->ecn;
		bpf_ringbuf_submit(t, 0);
	}
	return DROP;
}

// loadgate_leave treats what arrives by a core interface.
SEC("tc") int loadgate_leave(struct __sk_buff *skb)
{
	struct packet p = {};

	// The daemon reads the marks on RSVP itself.
	if (parse_own(skb, &p) != PARSED || !is_controlled(&p) || is_rsvp(skb, &p))
		return NEXT;
	if (is_gauge(skb, &p))
		return take_gauge(skb, &p);
	if (p.ecn == NOT_ECT)
		return NEXT;
	if (is_fragment(&p)) {
		struct fragment f = {};
		parse_fragment(skb, &p, &f);
		widen(skb, &p, &f);
	}
	struct entry *e = find_entry(&p, home_of(&p.flow));
	u32 peer = e ? e->peer : 0;
	if (peer)
		count(peer, p.size, p.segments, p.ecn);
	if (peer && tell_marks && p.ecn == CE)
		bpf_ringbuf_output(&marks, &(struct mark){ p.flow, p.size }, sizeof(struct mark), 0);
	return set_ecn(skb, &p, NOT_ECT);
}

// The daemon calls the rest, for what must happen under a lock.

struct observation {
	u32 peer, size, ecn;
};

SEC("syscall") int observe(struct observation *o)
{
	struct observation seen = *o;
	struct peer *peer = bpf_map_lookup_elem(&peers, &seen.peer);

	if (peer)
		peer->precongestion.bytes[seen.ecn & 3] += seen.size;
	record(seen.peer, seen.size, 1, seen.ecn != ECT0);
	return 0;
}

struct sampling {
	u32 peer, unused;
	struct totals totals;
	struct precongestion precongestion;
	u64 excess;
};

SETTING u32 cpus;

SEC("syscall") int sample(struct sampling *s)
{
	u32 index = s->peer;
	struct peer *peer = bpf_map_lookup_elem(&peers, &index);
	struct slot *all = bpf_map_lookup_elem(&slots, &index);

	if (!peer || !all)
		return 1;
	u64 now = clock_now();
	bpf_spin_lock(&peer->lock);
	struct totals totals = ring_totals(&peer->ring, all, now);
	struct precongestion precongestion = peer->precongestion;
	bpf_spin_unlock(&peer->lock);
	s->totals = totals, s->precongestion = precongestion;
	for (u32 cpu = 0; cpu < cpus; cpu++) {
		struct share *share = bpf_map_lookup_percpu_elem(&shares, &index, cpu);
		if (!share)
			break;
		for (int i = 0; i < 4; i++)
			s->precongestion.bytes[i] += share->bytes[i];
		s->excess += share->excess;
	}
	return 0;
}

struct booking {
	u32 bucket, unused;
	struct spec spec;
};

// book changes a bucket without granting it tokens.
SEC("syscall") int book(struct booking *request)
{
	struct booking booking = *request;
	struct bucket *b = bpf_map_lookup_elem(&buckets, &booking.bucket);

	if (!b)
		return 1;
	u64 now = clock_now();
	lock_bucket(b);
	fill(b, now, 1 << 16);
	b->spent = less(b->spent + booking.spec.depth, b->spec.depth);
	booking.spec.locked = 1;
	b->spec = booking.spec;
	unlock_bucket(b);
	return 0;
}
