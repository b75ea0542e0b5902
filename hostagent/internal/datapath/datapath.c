//go:build ignore

// The two programs on an interface, for tcx or for clsact. Unless they drop a
// packet, both return TC_ACT_UNSPEC, which lets the programs after them run too.
//
// They must pass verifiers back to that of Linux 5.15, which prove less than today's:
//
//   - A map's key or value may not be behind a pointer that a global (__noinline)
//     function was given. Copy it to the stack.
//   - A byte swap loses the bounds of a number, and so does a trip through a stack
//     slot of under 8 bytes. Mask an index just before its use.
//   - All of a struct that is passed by pointer must be set, its padding too.
//
// "make kernels" loads them on older kernels.

#include "feedback.h"

#include <linux/pkt_cls.h>

// Set by the loader.
volatile const __u32 control_class;
volatile const __u32 neighbor_class;
volatile const bool marks_ect;
volatile const bool only_counts; // no packet is changed, dropped or sampled

enum { NOT_ECT = 0, ECT_0 = 2, CE = 3 };

#define MAX_ROUTES 16384

// The hosts that have sent feedback: their ids, by their addresses.
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_ROUTES);
	__type(key, struct address);
	__type(value, __u64);
} receivers SEC(".maps");

struct route {
	__u64 service, receiver, guess;
};

// The classes of the limiters.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_ROUTES);
	__type(key, struct route);
	__type(value, __u32);
} routes SEC(".maps");

static __always_inline __u32 limiter_class(struct flow *flow, __u64 service, __u32 otherwise)
{
	const __u64 *receiver = bpf_map_lookup_elem(&receivers, &flow->destination);
	if (!receiver)
		return otherwise;
	struct route route = {service, *receiver, guess_service(flow, true)};
	const __u32 *class = bpf_map_lookup_elem(&routes, &route);
	return class ? *class : otherwise;
}

// Says whether ECT leaves the receiver's stack undisturbed. On a SYN it would
// turn TCP's own ECN off. A tunnel's end drops a marked packet that holds one
// without ECT, and fragments must all agree.
static __always_inline bool may_mark(const struct headers *h)
{
	if (h->ecn != NOT_ECT || h->fragment)
		return false;
	if (h->flow.transport.protocol != IPPROTO_UDP)
		return h->tcp_data;
	__u16 port = bpf_ntohs(h->flow.transport.destination_port);
	return port != 4500 && port != 4789 && port != 4790 && port != 6081 && port != 8472;
}

static __always_inline void mark_ect(struct __sk_buff *skb, const struct headers *h)
{
	bool ipv4 = h->flow.source.version == 4;
	__be16 before;
	if (!LOAD(skb, h->ip_offset, before))
		return;
	__be16 after = before | (ipv4 ? bpf_htons(ECT_0) : bpf_htons(ECT_0 << 4));
	if (bpf_skb_store_bytes(skb, h->ip_offset, &after, sizeof(after), 0) == 0 && ipv4)
		bpf_l3_csum_replace(skb, h->ip_offset + __builtin_offsetof(struct iphdr, check), before, after, sizeof(after));
}

// Returns how many frames a GSO or GRO packet is on the wire.
static __always_inline __u32 frames(struct __sk_buff *skb, const struct headers *h)
{
	__u32 size = skb->gso_size, bytes = skb->len;
	return size && bytes > h->length ? (bytes - h->length + size - 1) / size : 1;
}

// Returns the bytes of all those frames.
static __always_inline __u32 wire_bytes(struct __sk_buff *skb, const struct headers *h)
{
	return skb->len + (frames(skb, h) - 1) * h->length;
}

// Picks the HTB class of each packet that leaves.
SEC("tc")
int parley_egress(struct __sk_buff *skb)
{
	struct headers h = {};
	enum frame frame = read_headers(skb, &h);
	__u32 bytes = wire_bytes(skb, &h);
	struct total *total = this_total();
	if (!total)
		return TC_ACT_UNSPEC;
	total->sent += bytes;

	// Setting such a priority on a socket takes a capability, and it is
	// cleared when a packet comes in from another namespace.
	if (skb->priority == control_class) {
		if (is_feedback(skb, &h))
			total->feedback_sent++;
		return TC_ACT_UNSPEC;
	}
	if (frame == FRAME_NEIGHBOR) {
		if (!only_counts)
			skb->priority = neighbor_class;
		return TC_ACT_UNSPEC;
	}
	if (!only_counts && is_feedback(skb, &h)) // not the agent's
		return TC_ACT_SHOT;

	struct verdict v = {};
	classify(frame, &h, false, &v);
	const struct service *s = service_at(v.target);
	struct tally *t = this_tally(v.target);
	if (!s || !t)
		return TC_ACT_UNSPEC;
	add(&t->sent[v.in_rack & 1], bytes);
	if (only_counts)
		return TC_ACT_UNSPEC;
	const struct lane *lane = &s->lanes[v.in_rack & 1];
	__u32 class = lane->class;
	if (!class)
		return TC_ACT_SHOT;

	const struct host *host = leased_host();
	if (!host) {
		class = lane->lapsed_class;
	} else if (frame == FRAME_IP) {
		if (host->has_routes)
			class = limiter_class(&h.flow, s->id, class);
		if (marks_ect && v.in_site && may_mark(&h))
			mark_ect(skb, &h);
	}
	skb->priority = class;
	return TC_ACT_UNSPEC;
}

static __always_inline void count(struct tally *t, __u32 lane, const struct headers *h, __u32 packets, __u32 bytes)
{
	add(&t->bytes[lane], bytes);
	add(&t->packets[lane], packets);
	if (h->ecn == CE)
		add(&t->marked[lane], packets);
}

// Keeps one source in every so many bytes, so that it is most likely that of a heavy sender.
static __always_inline void count_unlisted(struct tally *t, const struct headers *h, __u32 bytes)
{
	const __u64 bytes_per_source = 1 << 15;
	__u64 before = t->unlisted_bytes;
	add(&t->unlisted_bytes, bytes);
	if (before == 0 || before / bytes_per_source != (before + bytes) / bytes_per_source) {
		t->unlisted_source = h->flow.source;
		t->unlisted_at = bpf_ktime_get_coarse_ns();
	}
}

// Meters each packet that arrives.
SEC("tc")
int parley_ingress(struct __sk_buff *skb)
{
	struct headers h = {};
	enum frame frame = read_headers(skb, &h);
	__u32 bytes = wire_bytes(skb, &h);
	struct total *total = this_total();
	if (!total)
		return TC_ACT_UNSPEC;
	total->received += bytes;

	if (frame == FRAME_NEIGHBOR)
		return TC_ACT_UNSPEC;
	if (!only_counts && is_feedback(skb, &h)) {
		// A program whose agent is gone must not take the feedback of one that runs after it.
		if (!leased_host())
			return TC_ACT_UNSPEC;
		take_feedback(skb, &h);
		return TC_ACT_SHOT;
	}

	struct verdict v = {};
	classify(frame, &h, true, &v);
	const struct service *s = service_at(v.target);
	struct tally *t = this_tally(v.target);
	if (!s || !t)
		return TC_ACT_UNSPEC;

	// A packet from another rack passes both meters.
	__u64 counted = t->bytes[v.in_rack & 1], now = 0, rate = FREE, sample = FREE;
	for (__u32 lane = CROSS_RACK; lane <= IN_RACK && !only_counts; lane++) {
		const struct meter *m = &s->meters[lane];
		if (lane == CROSS_RACK && v.in_rack)
			continue;
		if (!m->capacity)
			return TC_ACT_SHOT;
		// While senders are free, a look at the clock for each sample's worth is enough.
		if (!m->held && (counted ^ (counted + skb->len)) < m->sample && !has_jumped(m))
			continue;
		now = now ?: bpf_ktime_get_ns();
		if (is_due(m, now))
			end_interval(v.target, lane, now);
		if (m->held)
			rate = MIN(rate, advice(m)), sample = MIN(sample, m->sample);
	}
	count(t, v.in_rack & 1, &h, frames(skb, &h), bytes);
	if (frame == FRAME_IP && !v.in_site)
		count_unlisted(t, &h, bytes);
	// However low its rate, a sender hears some forty times a second, or for each packet.
	if (sample != FREE && v.in_site && bpf_get_prandom_u32() % MIN(sample, rate / 40 + 1) < bytes)
		tell(&h.flow, s->id, rate, now);
	return TC_ACT_UNSPEC;
}
