// The marker in front of a link's queue: the twin of fifo.Queue, on the kernel's own backlog.
#include "packet.h"
#include "lbm.h"
#include "pcn.h"
#include "red.h"
#include "vq.h"

enum marker { DROPTAIL, LBM, RED, VQ, AVQ, PCN };
SETTING enum marker scheme;
SETTING u64 burst_time; // how far the rate limit may run ahead

struct counters {
	u64 passed[VERDICTS], dropped[VERDICTS]; // packets
	u64 bytes, reserved_packets, reserved_bytes; // of those passed
	u64 waited, longest_wait;
	__s64 lag; // how much longer the link has taken than its rate would say
};

struct link {
	struct bpf_spin_lock lock;
	u32 unused;
	u64 now, busy_until;
	struct counters counters;
	struct ring recent;
	struct red red;
	struct vq vq;
	struct pcn pcn;
};
ARRAY(struct link) links SEC(".maps");

// Only the fields that are read here; the loader finds where the running kernel has them.
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct Qdisc {
	struct qdisc_skb_head { u32 qlen; } q;
	struct gnet_stats_queue { u32 backlog; } qstats;
};
struct net_device { struct Qdisc *qdisc; };
struct sk_buff { struct net_device *dev; };
#pragma clang attribute pop

extern void *bpf_cast_to_kern_ctx(void *) __ksym;

INLINE void read_queue(struct __sk_buff *skb, struct arrival *a)
{
	struct Qdisc *qdisc = ((struct sk_buff *)bpf_cast_to_kern_ctx(skb))->dev->qdisc;

	a->queued_packets = under_test ? given.queued_packets : qdisc->q.qlen;
	a->queued_bytes = under_test ? given.queued_bytes : qdisc->qstats.backlog;
}

// keep_time brings busy_until into line with the backlog, as fifo.Queue.Correct
// does, and so learns how long the link has been idle.
INLINE void keep_time(struct link *l, struct arrival *a, u64 wait)
{
	l->now = a->now = max(a->now, l->now); // another CPU may have come between
	a->idle = under_test ? given.idle : wait ? 0 : less(a->now, l->busy_until);

	u64 expected = max(l->busy_until, a->now);
	l->busy_until = min(max(expected, a->now + wait), a->now + wait + burst_time);
	l->counters.lag += l->busy_until - expected;
}

INLINE enum verdict judge(struct link *l, struct slot *all, struct arrival *a)
{
	switch (scheme) {
	case LBM:
		return lbm_arrive(&l->recent, all, a);
	case RED:
		return red_arrive(&l->red, a);
	case VQ:
		return vq_arrive(&l->vq, a);
	case AVQ:
		return avq_arrive(&l->vq, &l->recent, all, a);
	case PCN:
		return pcn_arrive(&l->pcn, a);
	default:
		return PASS;
	}
}

// settle applies the buffer's limit and counts. It reports whether the packet is queued.
INLINE bool settle(struct link *l, struct arrival *a, u32 segments, u64 wait, enum verdict verdict)
{
	struct counters *c = &l->counters;
	bool passes = verdict == PASS || (verdict < DROP_EARLY && a->ect);

	if (passes && a->queued_bytes && a->queued_bytes + a->size > buffer)
		passes = false, verdict = DROP_OVERFLOW;
	(passes ? c->passed : c->dropped)[verdict % VERDICTS] += segments;
	if (!passes)
		return false;
	c->bytes += a->size, c->waited += wait * segments, c->longest_wait = max(c->longest_wait, wait);
	if (a->ect)
		c->reserved_packets += segments, c->reserved_bytes += a->size;
	l->busy_until += time_for(a->size);
	return true;
}

SEC("tc") int loadgate_mark(struct __sk_buff *skb)
{
	struct packet p = {};
	enum parsed parsed = parse(skb, &p);
	u32 zero = 0;
	struct link *l = bpf_map_lookup_elem(&links, &zero);
	struct slot *all = bpf_map_lookup_elem(&slots, &zero);

	if (parsed == CUT_OFF)
		return DROP;
	// ARP, and with TTL 255 neighbour discovery and BFD, keep the link itself alive.
	if (!l || !all || parsed == NOT_IP || (p.ttl == 255 && is_local(skb)))
		return NEXT;

	struct arrival a = { .now = clock_now(), .size = p.size, .random_q32 = draw_q32(), .ecn = is_controlled(&p) ? p.ecn : NOT_ECT };
	a.ect = a.ecn != NOT_ECT;
	read_queue(skb, &a);
	u64 wait = time_for(a.queued_bytes);

	bpf_spin_lock(&l->lock);
	keep_time(l, &a, wait);
	enum verdict verdict = judge(l, all, &a);
	bool queued = settle(l, &a, p.segments, wait, verdict);
	bpf_spin_unlock(&l->lock);

	if (!queued)
		return DROP;
	return verdict == PASS ? NEXT : set_ecn(skb, &p, verdict == WARN_THRESHOLD ? ECT1 : CE);
}

struct reading {
	u64 reset_peak;
	struct counters counters;
};

// read_counters is for the daemon to call.
SEC("syscall") int read_counters(struct reading *r)
{
	u32 zero = 0;
	struct link *l = bpf_map_lookup_elem(&links, &zero);

	if (!l)
		return 1;
	bpf_spin_lock(&l->lock);
	r->counters = l->counters;
	if (r->reset_peak)
		l->counters.longest_wait = 0;
	bpf_spin_unlock(&l->lock);
	return 0;
}
