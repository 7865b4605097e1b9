// The marker in front of a link's queue: the twin of fifo.Queue, on the kernel's own backlog.
#include "packet.h"
#include "lbm.h"
#include "meter.h"
#include "pcn.h"
#include "red.h"
#include "vq.h"
#include "waits.h"

enum marker { DROPTAIL, LBM, RED, VQ, AVQ, PCN };
SETTING enum marker scheme;
SETTING u32 buffer_packets; // 0 if the buffer counts only bytes
SETTING u64 burst_time; // how far the rate limit may run ahead
// With priority, these are the classes of the reserved packets and of the others.
SETTING u32 first_class, second_class;
// A link that is not shaped has no queue of ours, and drops nothing. Its wire may carry an overhead with each packet.
SETTING bool shaped;
SETTING u32 overhead;
// A CPU takes the lock once in a tick, and for each batch of so many bytes or packets. With 0 it does so for every packet.
#define BATCH_PACKETS 64
SETTING u32 batch_bytes;

struct counters {
	u64 passed[VERDICTS], dropped[VERDICTS]; // packets
	u64 bytes, reserved_packets, reserved_bytes; // of those passed
	u64 waited;
	s64 lag; // how much longer the link has taken than its rate would say
};

// The daemon counts the periods for the longest wait.
volatile u64 period;

struct peak {
	u64 period, wait;
};

// A batch is what a CPU has judged since it last took the lock, and what it learnt then.
struct batch {
	u64 tick;
	u32 bytes, reserved, queued;
	u16 packets, guarded;
	struct loads loads;
};

struct tally {
	struct batch batch;
	struct counters counters;
	struct peak peaks[2]; // the last period's stays for the daemon to read
	u64 waits[BUCKETS];
};
PER_CPU(struct tally) tallies SEC(".maps");

struct link {
	struct bpf_spin_lock lock;
	u32 unused;
	u64 now, busy_until;
	u64 reserved_until; // with priority, when those that wait will have left
	struct ring recent;
	struct red red;
	struct vq vq;
	struct pcn pcn;
	struct meter meter;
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
INLINE void keep_time(struct link *l, struct tally *t, struct arrival *a, u64 wait)
{
	l->now = a->now = max(a->now, l->now); // another CPU may have come between
	a->idle = under_test ? given.idle : wait ? 0 : less(a->now, l->busy_until);

	u64 expected = max(l->busy_until, a->now);
	l->busy_until = min(max(expected, a->now + wait), a->now + wait + burst_time);
	t->counters.lag += shaped * (l->busy_until - expected);
}

INLINE enum verdict judge(struct link *l, struct slot *all, struct batch *b, struct arrival *a)
{
	switch (scheme) {
	case LBM:
		if (b->reserved)
			meter_count(&l->meter, a->now, b->reserved);
		lbm_measure(&l->recent, all, a->now, b->bytes, b->reserved, &b->loads);
		b->guarded = a->now < l->meter.guards;
		return lbm_judge(&b->loads, a);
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

// A GSO packet gets one verdict. That of best effort must be its last segment's, or it
// would slip under every threshold, and fill the buffer that reserved packets need.
INLINE void queue_behind_own_segments(struct arrival *a, struct packet *p)
{
	if (!a->ect)
		a->queued_packets += p->segments - 1, a->queued_bytes += p->size - p->largest;
}

// With priority a reserved packet waits only for its like, and for the packet being sent. Any
// other has what they leave of the link. Both are forecasts, since no program sees a packet leave.
INLINE u64 wait_by_priority(struct link *l, struct arrival *a, u64 backlog_time)
{
	if (!a->ect) {
		u64 rate = 8 * capacity, left = max(less(rate, meter_load(&l->meter, a->now)), rate / 100);
		return backlog_time * (rate * 256 / left) / 256;
	}
	u64 mean_packet_time = backlog_time / max(a->queued_packets, 1);
	u64 wait = min(max(less(l->reserved_until, a->now), mean_packet_time / 2), backlog_time);

	l->reserved_until = a->now + wait + time_for(a->size);
	return wait;
}

// fits applies the buffer's limits to a verdict, and reports whether the packet is queued.
INLINE bool fits(struct batch *b, struct arrival *a, struct packet *p, enum verdict *verdict)
{
	bool passes = *verdict == PASS || (*verdict < DROP_EARLY && a->ect);
	u32 after = a->queued_bytes ? a->queued_bytes + (a->ect ? a->size : p->largest) : 0;

	if (!shaped && !passes)
		*verdict = PASS;
	if (!shaped || !passes)
		return !shaped;
	if (scheme == LBM && !a->ect && b->guarded && after > meter.best_effort_limit)
		*verdict = DROP_FORCED;
	else if (after > buffer || (buffer_packets && a->queued_packets >= buffer_packets))
		*verdict = DROP_OVERFLOW;
	return *verdict < DROP_EARLY;
}

// count_wait is not static, so that the verifier checks it once and apart.
__noinline int count_wait(u64 wait, u32 packets)
{
	struct tally *t = bpf_map_lookup_elem(&tallies, &(u32){ 0 });
	u64 bucket = bucket_of(wait), now = period;

	barrier_var(bucket);
	if (!t || bucket >= BUCKETS)
		return 0;
	struct peak *peak = &t->peaks[now & 1];
	t->waits[bucket] += packets, t->counters.waited += wait * packets;
	peak->wait = max(peak->period == now ? peak->wait : 0, wait), peak->period = now;
	return 0;
}

INLINE void count(struct tally *t, struct arrival *a, u32 segments, u64 wait, enum verdict verdict, bool queued)
{
	struct counters *c = &t->counters;

	(queued ? c->passed : c->dropped)[verdict % VERDICTS] += segments;
	if (!queued)
		return;
	c->bytes += a->size;
	if (a->ect)
		c->reserved_packets += segments, c->reserved_bytes += a->size;
	if (wait)
		count_wait(wait, segments);
	else
		t->waits[0] += shaped * segments;
}

// The stack has no room for a gauge.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__uint(key_size, sizeof(u32));
	__uint(value_size, sizeof(struct gauge));
} scratch SEC(".maps");

// fill_gauge is not static, so that the verifier checks it once and apart.
__noinline int fill_gauge(struct __sk_buff *skb, u32 offset)
{
	u32 zero = 0;
	struct link *l = bpf_map_lookup_elem(&links, &zero);
	struct gauge *g = bpf_map_lookup_elem(&scratch, &zero);
	s64 sums[SUMS];

	if (!l || !g || bpf_skb_load_bytes(skb, offset, g, sizeof *g) || gauge_checksum(g))
		return 0;
	u64 now = clock_now();
	bpf_spin_lock(&l->lock);
	l->now = now = max(now, l->now);
	meter_take(&l->meter, now, g, sums);
	u64 load = meter_load(&l->meter, now);
	bpf_spin_unlock(&l->lock);
	meter_write(g, load, sums);
	return bpf_skb_store_bytes(skb, offset, g, sizeof *g, 0);
}

SEC("tc") int loadgate_mark(struct __sk_buff *skb)
{
	struct packet p = {};
	enum parsed parsed = parse(skb, &p);
	u32 zero = 0;
	struct link *l = bpf_map_lookup_elem(&links, &zero);
	struct slot *all = bpf_map_lookup_elem(&slots, &zero);
	struct tally *t = bpf_map_lookup_elem(&tallies, &zero);

	if (parsed == CUT_OFF)
		return DROP;
	// ARP, and with TTL 255 neighbour discovery and BFD, keep the link itself alive.
	if (!l || !all || !t || parsed == NOT_IP || (p.ttl == 255 && is_local(skb)))
		return NEXT;

	struct arrival a = { .size = p.size + overhead * p.segments, .random_q32 = draw_q32(), .ecn = is_controlled(&p) ? p.ecn : NOT_ECT };
	a.ect = a.ecn != NOT_ECT;
	if (scheme == LBM && a.ect && is_gauge(skb, &p))
		fill_gauge(skb, p.transport + UDP_HEADER);
	u64 wait = 0, tick = batch_bytes ? coarse_now() >> COARSE_BITS : 0;
	if (shaped) {
		read_queue(skb, &a);
		wait = a.queued_bytes ? time_for(a.queued_bytes) : 0;
		queue_behind_own_segments(&a, &p);
	}

	struct batch *b = &t->batch;
	enum verdict verdict;
	bool queued;
	b->packets++, b->bytes += a.size, b->reserved += a.ect * a.size;
	if (b->bytes < batch_bytes && b->packets < BATCH_PACKETS && b->tick == tick) {
		verdict = scheme == LBM ? lbm_judge(&b->loads, &a) : PASS;
		queued = fits(b, &a, &p, &verdict);
		b->queued += queued * a.size;
	} else {
		a.now = clock_now();
		bpf_spin_lock(&l->lock);
		l->busy_until += time_for(b->queued);
		keep_time(l, t, &a, wait);
		verdict = judge(l, all, b, &a);
		if (first_class)
			wait = wait_by_priority(l, &a, wait);
		queued = fits(b, &a, &p, &verdict);
		l->busy_until += queued * time_for(a.size);
		bpf_spin_unlock(&l->lock);
		b->tick = tick, b->packets = b->bytes = b->reserved = b->queued = 0;
	}
	count(t, &a, p.segments, wait, verdict, queued);

	if (!queued)
		return DROP;
	if (first_class)
		skb->priority = a.ect ? first_class : second_class;
	return verdict == PASS ? NEXT : set_ecn(skb, &p, verdict == WARN_THRESHOLD ? ECT1 : CE);
}
