// The rate meter. Every interval it sets the one rate R that it asks of all senders:
//
//	R <- R * (1 - alpha * (y - C) / C - beta / 2)
//
// with y the rate that arrived, C the capacity, and beta the fraction of packets
// marked CE. R is kept as a multiple of C.

#pragma once

#include "state.h"

#define ONE (1LL << 16) // in fractions
#define LEVEL_BITS 24
#define LEVEL_ONE (1ULL << LEVEL_BITS)
#define SECOND 1000000000ULL

// Set by the loader.
volatile const __u32 alpha;	 // of ONE
volatile const __u64 free_level; // above it, R holds back not even the lightest sender

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

// A sender learns that R has risen only by sending. So R stays above 64 kbit/s, unless the capacity is near that.
static __always_inline __u64 lowest_level(const struct meter *m)
{
	return MAX(LEVEL_ONE / 4096, MIN(8000 * LEVEL_ONE / (m->capacity + 1), LEVEL_ONE / 64));
}

// Returns what R is multiplied by. load is y / C.
static __always_inline __u64 factor(struct meter *m, __u64 load, __u64 beta)
{
	// While R is above what any sender sends, lowering it changes nothing.
	// An overload that does not shrink shows that, and doubles the gain.
	__s64 error = (__s64)load - ONE;
	m->streak = m->level && error > ONE / 32 && 4 * error > 3 * m->error ? m->streak + 1 : 0;
	// One lull may be a stall on the way, after which the backlog comes all at once.
	__s64 last = m->error;
	m->error = error;
	if (last > -ONE / 16 && !beta)
		error = MAX(error, -ONE / 16);
	__u64 gain = (__u64)alpha << (m->streak > 2 ? MIN(m->streak - 2, 5) : 0);

	// The equation goes negative above three times the capacity. There, C / y is the right cut.
	__s64 least = load > 2 * ONE ? MAX(ONE * ONE / load, ONE / 8) : ONE / 2;
	__s64 f = ONE - ((__s64)gain * error >> 16) - (__s64)(beta / 2);
	return MAX(f, least);
}

static __always_inline void adjust(struct meter *m, __u64 elapsed, __u64 bytes, __u64 beta)
{
	__u64 allowed = m->capacity * (MIN(elapsed, 10 * SECOND) / 1000) / 1000000 + 1;
	__u64 load = MIN(bytes * ONE / allowed, 1024 * ONE);
	__u64 debt = m->debt + bytes > allowed ? m->debt + bytes - allowed : 0;
	m->debt = MIN(debt, m->burst);

	// After a deep cut, the queue goes on marking what was sent before it.
	__u64 f = factor(m, load, m->cut ? 0 : beta), level = m->level;
	m->before = level, m->calm = beta ? 0 : m->calm + 1;
	m->cut = m->cut > 1 ? m->cut - 1 : beta && 4 * f < 3 * ONE;
	if (!level) {
		if (f >= ONE || (debt <= m->burst && !beta))
			return;
		level = MIN(load, ONE) << (LEVEL_BITS - 16);
	}
	// Two intervals with no packet would have doubled it.
	level = level * f / ONE << MIN((MAX(elapsed / m->interval, 1) - 1) / 2, 24);
	m->level = level > free_level ? 0 : MAX(level, lowest_level(m));
}

// Whether the capacity has moved so far that the interval in progress says nothing of the new one.
static __always_inline bool has_jumped(const struct meter *m)
{
	return 8 * m->capacity < 7 * m->base || 7 * m->capacity > 8 * m->base;
}

// Moves R at once to where a new capacity most likely needs it.
static __always_inline void rebase(struct meter *m)
{
	__u64 capacity = m->capacity + 1, load = MIN(MAX(m->error + ONE, 1), ONE), level = m->level;
	if (!level) {
		// It starts to hold senders back if they were sending more.
		level = m->base * load / ONE > capacity ? LEVEL_ONE : 0;
	} else if (capacity < m->base && m->calm < 4) {
		// The lower capacity takes over from the marks, so their cuts are undone.
		level = MIN(MAX(level, m->before) * ONE / load, MAX(level, LEVEL_ONE));
	} else if (4 * load < 3 * ONE) {
		// It was not the capacity that held them. R stays, unless what they sent no longer fits.
		level = level * MIN(m->base * ONE / capacity, ONE * ONE / load) / ONE;
	}
	m->level = level > free_level || !level ? 0 : MAX(level, lowest_level(m));
	m->error = MIN(m->base * load / capacity, ONE) - ONE;
	m->streak = 0, m->before = 0;
	// The queue that is still marking was made under the old capacity.
	m->cut = capacity < m->base ? 3 : 0;
}

static __always_inline bool is_due(const struct meter *m, __u64 now)
{
	return now >= m->started + m->interval || has_jumped(m);
}

// One lock for each service. A map that the agent maps cannot hold them.
struct lock {
	struct bpf_spin_lock lock;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct lock);
} locks SEC(".maps");

// Starts a meter's next interval, and returns true, if no other CPU has done so first.
// A compare-and-swap would do, but arm64 has none for eBPF before Linux 5.18.
static __always_inline bool start_next_interval(__u32 service, struct meter *m, __u64 started, __u64 now)
{
	struct lock *l = bpf_map_lookup_elem(&locks, &service);
	if (!l)
		return false;
	bpf_spin_lock(&l->lock);
	bool is_first = m->started == started;
	if (is_first)
		m->started = now;
	bpf_spin_unlock(&l->lock);
	return is_first;
}

// Ends a meter's interval, unless another CPU is doing so.
__noinline int end_interval(__u32 service, __u32 lane, __u64 now)
{
	struct service *s = service_at(service);
	if (!s)
		return 0;
	struct meter *m = &s->meters[lane & 1];
	__u64 started = m->started;
	if (now <= started || !is_due(m, now))
		return 0;
	if (!start_next_interval(service, m, started, now))
		return 0;

	// Marks from the fabric should not slow the senders within the rack.
	__u64 bytes = 0, packets = 0, marked = 0;
	for (__u32 slot = 0; slot < tally_slots; slot++) {
		const struct tally *t = tally_at(service, slot);
		if (!t)
			return 0;
		bytes += t->bytes[CROSS_RACK] + t->bytes[IN_RACK] * (lane & 1);
		packets += t->packets[lane & 1];
		marked += t->marked[lane & 1];
	}
	bool was_holding = m->level;
	if (has_jumped(m))
		rebase(m);
	else
		adjust(m, now - started, bytes - m->bytes, packets > m->packets ? (marked - m->marked) * ONE / (packets - m->packets) : 0);
	m->base = m->capacity;
	if (m->level || was_holding)
		m->held = now;
	else if (now > m->held + SECOND)
		m->held = 0;
	m->bytes = bytes, m->packets = packets, m->marked = marked;
	return 0;
}

#define FREE (~0ULL)

// Returns R in bytes a second, or FREE.
static __always_inline __u64 advice(const struct meter *m)
{
	__u64 level = m->level, capacity = m->base;
	if (!level)
		return FREE;
	return (capacity >> LEVEL_BITS) * level + ((capacity & (LEVEL_ONE - 1)) * level >> LEVEL_BITS);
}
