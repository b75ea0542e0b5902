// The memory that the programs and the agent share. The agent maps it, so
// reading it takes no system call.

#pragma once

#include "headers.h"

// Each CPU has tallies of its own, up to this many. The verifier follows the loop
// that adds them up through every turn, and gives up after some thousands.
#define MAX_TALLY_SLOTS 256

// Set by the loader.
volatile const __u32 tally_slots;
volatile const bool slots_are_shared; // the machine may have more CPUs than that

// The index of a lane, and of a meter. The in-rack meter counts both lanes.
enum { CROSS_RACK, IN_RACK };

struct lane {
	__u32 class;	    // 0 drops the packet
	__u32 lapsed_class; // for when the agent is gone: it has no live limit
};

struct meter {
	// Set by the agent.
	__u64 capacity; // in bytes a second; 0 drops the packet
	__u64 interval; // in ns
	__u64 burst;	// the bytes above capacity that are let pass
	__u64 sample;	// the bytes from one sample to the next, on average

	// Set by the CPU that ends an interval.
	__u64 started;		      // when the interval in progress did
	__u64 base;		      // the capacity that level and error refer to
	__u64 level;		      // R as a multiple of base; 0 while senders are free
	__u64 held;		      // when level was last not 0; cleared once senders have heard that they are free
	__u64 excess;		      // the bytes that have arrived above the capacity, up to the burst
	__u64 bytes, packets, marked; // the totals when the interval started
	__s64 error;		      // the load of the last interval, less 1
	__u64 stuck_for;	      // the intervals in a row in which an overload did not shrink
	__u64 previous_level;	      // the level in the last interval
	__u64 since_marks;	      // the intervals since one with marks
	__u64 ignores_marks_for;      // in intervals
};

struct service {
	__u64 id;
	struct lane lanes[2];
	struct meter meters[2];
	__u64 limits[2][2]; // by direction and lane; only the agent's successor reads them
};

// What one CPU has counted for one service. It fills two cache lines, and most packets touch just the first.
struct tally {
	// By lane.
	__u64 sent[2]; // bytes, before any queue drops them
	__u64 bytes[2], packets[2], marked[2];

	// What came from addresses that no topology lists, and the source of one such packet.
	__u64 unlisted_bytes;
	__u64 unlisted_at;
	struct address unlisted_source;
	__u64 padding[3];
};

// What one CPU has seen of the whole interface. The agent holds it against the interface's own counters.
struct total {
	__u64 sent, received; // bytes
	__u64 feedback_sent;  // the agent's own messages
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct total);
} totals SEC(".maps");

struct host {
	// Live limits end at this time, which a running agent keeps putting off.
	__u64 deadline;
	__u64 heartbeat; // when it last did
	__u64 has_routes;
};

#define SHARED(name, type_)                       \
	struct {                                  \
		__uint(type, BPF_MAP_TYPE_ARRAY); \
		__uint(map_flags, BPF_F_MMAPABLE);\
		__uint(max_entries, 1);           \
		__type(key, __u32);               \
		__type(value, type_);             \
	} name SEC(".maps")

SHARED(services, struct service);
SHARED(tallies, struct tally);
SHARED(hosts, struct host);

static __always_inline struct service *service_at(__u32 index)
{
	return bpf_map_lookup_elem(&services, &index);
}

static __always_inline struct tally *tally_at(__u32 service, __u32 slot)
{
	__u32 index = service * tally_slots + slot;
	return bpf_map_lookup_elem(&tallies, &index);
}

static __always_inline struct tally *this_tally(__u32 service)
{
	return tally_at(service, bpf_get_smp_processor_id() % MAX_TALLY_SLOTS);
}

// Adds to a field of a tally.
static __always_inline void add(__u64 *counter, __u64 amount)
{
	if (slots_are_shared)
		__sync_fetch_and_add(counter, amount);
	else
		*counter += amount;
}

static __always_inline struct total *this_total(void)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(&totals, &zero);
}

// Returns the host's state while an agent keeps renewing its lease, or else NULL.
static __always_inline const struct host *leased_host(void)
{
	__u32 zero = 0;
	const struct host *host = bpf_map_lookup_elem(&hosts, &zero);
	if (!host || bpf_ktime_get_coarse_ns() > host->deadline)
		return NULL;
	return host;
}
