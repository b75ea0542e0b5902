// Holds each peer address of a service to a rate, before the packet meets its lane.
//
// A peer has a token bucket, and goes on at once while that is not overdrawn. Otherwise it is
// lent a queue from its limit's pool, which HTB serves at the rate. What comes out of that goes on
// to the next limit above, and then to its lane. If no queue is free, the peer's excess is dropped.
//
// The buckets are in a table of fixed size. One that is paid up says nothing, and a new
// peer takes the place of the one with the least debt. So a scan displaces no heavy peer.

#pragma once

#include "classify.h"
#include "detour.h"
#include "limiters.h"
#include "protocols.h"

// As many as services can be nested.
#define MOST_PEER_LEVELS 16
// The queues of a pool that one packet tries.
#define POOL_TRIES 8
// A peer with no queue may run this much further ahead. With less, TCP gets only a part of the rate.
#define POLICER_DEPTH (200 * MILLISECOND)

struct peer_limit {
	struct queues queue;	 // the size and the rate of each in the pool
	__u64 depth;		 // the ns of debt beyond which a peer's bucket is overdrawn
	__u64 most_debt;	 // what a peer can run ahead of the rate by way of a queue, in ns
	__u32 pool, pool_size;	 // its range of peer_queues
	__u32 outer;		 // the next limit above, or 0
	__u32 level;		 // 1 if there is none above, and 1 more for each that is
};

// A queue of a pool.
struct peer_queue {
	// Set by the agent.
	__u32 minor;
	__u32 level; // of its limit

	__u64 holder;	  // the key of the peer that it was last lent to
	__u64 lent_until; // when that peer is paid up; the class has all its tokens again by then
};

struct peer_bucket {
	__u64 paid_until;
	__u32 peer;  // its key
	__u16 limit; // 0 if the bucket has never been used
	__u16 queue; // the index of the peer_queue that it was last lent, or 0
};

#define PEER_SET_BITS 14
#define PEER_SET_SIZE 4

// The buckets of the peers whose hashes start alike. They fill one cache line.
struct peer_set {
	struct peer_bucket buckets[PEER_SET_SIZE];
};

// In the first two, the index 0 stands for none.
SHARED(peer_limits, struct peer_limit);
SHARED(peer_queues, struct peer_queue);
SHARED(peer_sets, struct peer_set);

// Returns the bucket of a peer under a limit, which may be a new one.
// It takes no lock. CPUs that race for a bucket may forget a packet's worth of debt.
static __always_inline struct peer_bucket *bucket_of(__u32 peer, __u16 limit)
{
	__u32 index = mix(peer, limit) >> (64 - PEER_SET_BITS);
	struct peer_set *set = bpf_map_lookup_elem(&peer_sets, &index);
	if (!set)
		return 0;
	struct peer_bucket *lightest = &set->buckets[0];
#pragma unroll
	for (int i = 0; i < PEER_SET_SIZE; i++) {
		struct peer_bucket *b = &set->buckets[i];
		if (b->peer == peer && b->limit == limit)
			return b;
		if (b->paid_until < lightest->paid_until)
			lightest = b;
	}
	*lightest = (struct peer_bucket){.peer = peer, .limit = limit};
	return lightest;
}

static __always_inline struct peer_queue *peer_queue_at(__u32 index)
{
	return bpf_map_lookup_elem(&peer_queues, &index);
}

static __always_inline const struct peer_limit *peer_limit_at(__u32 index)
{
	return bpf_map_lookup_elem(&peer_limits, &index);
}

// Returns the index of a free queue in a limit's pool, or 0 if it finds none.
__noinline __u32 find_free_queue(__u32 limit, __u32 direction, __u64 now)
{
	const struct peer_limit *l = peer_limit_at(limit);
	if (!l || !l->pool_size)
		return 0;
	__u32 start = bpf_get_prandom_u32();
	for (__u32 i = 0; i < POOL_TRIES; i++) {
		__u32 index = l->pool + (start + i) % l->pool_size;
		const struct peer_queue *q = peer_queue_at(index);
		if (q && q->lent_until < now && !backlog(queue_index(direction, q->minor), now))
			return index;
	}
	return 0;
}

// Charges a packet to its peer, unless the peer has as much debt as it can have.
static __always_inline void charge_peer(struct peer_bucket *b, __u64 now, __u64 cost, __u64 most_debt)
{
	__u64 paid_until = b->paid_until;
	if (paid_until < now)
		b->paid_until = now + cost;
	else if (paid_until - now <= most_debt)
		__sync_fetch_and_add(&b->paid_until, cost);
}

// Counts what arrives beyond a peer's limit. It has crossed the links, but says nothing of its lane's own limit.
static __always_inline void count_excess(const struct packet *p)
{
	struct tally *t = p->direction == RX ? this_tally(p->verdict.target) : 0;
	if (!t)
		return;
	add(&t->peer_excess[bit(p->verdict.in_rack)], p->bytes);
	if (!p->verdict.in_site) {
		note_unlisted(t, p, t->unlisted_peer_excess);
		add(&t->unlisted_peer_excess, p->bytes);
	}
}

static __always_inline int refuse_excess(struct __sk_buff *skb, const struct packet *p)
{
	count_excess(p);
	return refuse(skb, p);
}

// Holds a packet to one limit. The verdict is TC_ACT_UNSPEC if it may go on.
__noinline int meet_peer_limit(struct __sk_buff *skb, struct packet *p, __u32 limit)
{
	const struct peer_limit *l = peer_limit_at(limit);
	if (!p || !l)
		return TC_ACT_UNSPEC;
	struct peer_bucket *b = bucket_of(p->verdict.peer, limit);
	struct peer_queue *q = b ? peer_queue_at(b->queue) : 0;
	if (!q)
		return TC_ACT_UNSPEC;
	__u64 now = bpf_ktime_get_ns(), cost = time_for(p->bytes, l->queue.byte_time);
	__u64 debt = MAX(b->paid_until, now) - now;
	// One frame always fits, or a scan with jumbo frames would use up the pool.
	bool fits = debt + cost <= l->depth || (!debt && !skb->gso_size);
	bool has_queue = b->queue && q->holder == p->verdict.peer;
	bool is_queued = has_queue && backlog(queue_index(p->direction, q->minor), p->coarse_now);
	if (fits && !is_queued) {
		charge_peer(b, now, cost, l->depth);
		return TC_ACT_UNSPEC;
	}
	if (is_exempt_packet(skb, p))
		return TC_ACT_UNSPEC;

	if (!has_queue) {
		b->queue = find_free_queue(limit, p->direction, now);
		q = peer_queue_at(b->queue);
	}
	__u32 detour = device(p->direction);
	if (!q || !b->queue || !detour)
		return spend(&b->paid_until, now, cost, l->depth + POLICER_DEPTH + cost) ? TC_ACT_UNSPEC : refuse_excess(skb, p);

	q->holder = p->verdict.peer;
	p->peer_queue = b->queue;
	p->hash = mix(p->hash, limit); // its flow may also have packets in the queues after this one
	struct queues queue = l->queue;
	queue.bulk = q->minor;
	struct ticket ticket = {};
	if (!find_room(skb, p, &queue, &ticket))
		return refuse_excess(skb, p);
	charge_peer(b, now, cost, l->most_debt);
	q->lent_until = b->paid_until;
	return take_detour(skb, p, detour, &ticket, has_shared_socket(skb, p));
}

// Holds a packet to the limits for each peer that are on its service's way, from the innermost. If it is back from
// a peer_queue, it goes on after that one's limit. The verdict is TC_ACT_UNSPEC if the packet may go on to its lane.
static __always_inline int limit_peer(struct __sk_buff *skb, struct packet *p)
{
	const struct service *s = has_peer_limits && p->frame == FRAME_IP ? service_at(p->verdict.target) : 0;
	if (!s)
		return TC_ACT_UNSPEC;
	__u32 limit = s->peer_limits[bit(p->direction)];
	const struct peer_queue *last = p->peer_queue ? peer_queue_at(p->peer_queue) : 0;
	__u32 passed_level = last ? last->level : MOST_PEER_LEVELS + 1;
	p->peer_queue = 0;

	for (int i = 0; i < MOST_PEER_LEVELS && limit; i++) {
		const struct peer_limit *l = peer_limit_at(limit);
		if (!l)
			break;
		int verdict = l->level < passed_level ? meet_peer_limit(skb, p, limit) : TC_ACT_UNSPEC;
		if (verdict != TC_ACT_UNSPEC)
			return verdict;
		limit = l->outer;
	}
	return TC_ACT_UNSPEC;
}

// Stands in for classify if a sent packet is back from a peer_queue. It may have lost its socket
// there, and no longer shows which guest it came from, so it has brought its service along.
static __always_inline void recall_verdict(struct __sk_buff *skb, struct packet *p, const struct host *host)
{
	__u64 service = p->verdict.target;
	if (may_be_tunnel(host, &p->headers))
		open_tunnel(skb, p);
	find_rule(&p->headers.flow, OWN_RULES, false, false, &p->verdict); // tells whether the peer is in the rack, or in the site
	p->verdict.target = service;
	const struct peer_queue *q = peer_queue_at(p->peer_queue);
	if (q)
		p->verdict.peer = q->holder;
	const struct workspace *w = p->is_tunneled ? this_workspace() : 0;
	if (w)
		name_tunneled_flow(&p->headers.flow, w);
}
