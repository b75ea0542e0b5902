// Finds out whose socket a packet belongs to, and which rules allow that owner.

#pragma once

#include "state.h"

#define UNKNOWN_USER 0xffffffff
#define DEEPEST_CGROUP 16

struct owner {
	__u64 cgroup; // 0 if it is unknown
	__u32 user;
	__u32 mark;
};

#define NO_OWNER ((struct owner){.user = UNKNOWN_USER})

// The ids of all the cgroups that the agent has seen.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 16);
	__type(key, __u64);
	__type(value, __u8);
} known_cgroups SEC(".maps");

enum trait { CGROUP, USER, MARK };

struct trait_value {
	__u64 trait, value;
};
const struct trait_value *trait_value_type __attribute__((unused)); // for bpf2go

// The row of each trait that some rule asks for, and that of OTHER_VALUE for the rest.
// The agent keeps it up to date as workloads come and go.
#define OTHER_VALUE (~0ULL)

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__uint(key_size, sizeof(struct trait_value));
	__uint(value_size, 8);
} owner_rows SEC(".maps");

static __always_inline const __u64 *owner_row(enum trait trait, __u64 value)
{
	struct trait_value key = {trait, value};
	const __u64 *found = bpf_map_lookup_elem(&owner_rows, &key);
	key.value = OTHER_VALUE;
	return found ?: bpf_map_lookup_elem(&owner_rows, &key);
}

static __always_inline struct owner owner_of(struct __sk_buff *skb)
{
	struct owner owner = {.user = UNKNOWN_USER, .mark = skb->mark};
	if (skb->sk) {
		owner.cgroup = bpf_skb_cgroup_id(skb);
		owner.user = bpf_get_socket_uid(skb);
	}
	return owner;
}

// Returns the packet's cgroup, which has an id. If that is too new for the agent to know, it returns the nearest
// one above it that is known. So a workload cannot get ahead of the rules by making cgroups under its own.
__noinline __u64 nearest_known_cgroup(struct __sk_buff *skb, __u64 id)
{
	const struct host *host = this_host();
	if (!id || !host || !host->reads_cgroups || bpf_map_lookup_elem(&known_cgroups, &id))
		return id;
	for (int level = DEEPEST_CGROUP; level >= 0; level--) {
		__u64 ancestor = bpf_skb_ancestor_cgroup_id(skb, level);
		if (ancestor && bpf_map_lookup_elem(&known_cgroups, &ancestor))
			return ancestor;
	}
	return id;
}
