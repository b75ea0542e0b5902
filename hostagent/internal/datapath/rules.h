// Finds the first rule that matches, at nearly the same cost for any number of rules.
//
// The value of each header field selects a row: a bit set of the rules that
// allow that value. The lowest bit that all six rows share is the rule.
// What no header shows makes a seventh row, which classify.h works out.

#pragma once

#include "headers.h"

// There are two lists of rules: this host's, and a guess at any other host's.
enum table { OWN_RULES, PEER_RULES };

// Set by the loader, which also sizes the maps.
volatile const __u32 row_words;
volatile const __u32 own_rule_count;
volatile const bool has_addresses; // if no rule has one, row 0 stands for them all
volatile const bool has_peer_limits;
volatile const __u64 peer_secret; // keeps a peer from picking addresses that get another's key

struct prefix_value {
	__u16 row;
	__u8 in_rack, in_site;
};

struct prefixes {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__type(key, struct address);
	__type(value, struct prefix_value);
};
struct prefixes addresses SEC(".maps"), peers SEC(".maps");

struct field_rows {
	__u16 local_port[65536], peer_port[65536], protocol[256], dscp[64];
	__u16 ack; // in place of the protocol's, for a TCP segment that only acknowledges
	__u16 inside; // the rules that allow a peer in the site
	// The rules that take a whole tunnel: by its port, for each direction, or by its protocol.
	__u16 tunnel_port[2], tunnel_protocol;
	__u16 padding;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct field_rows);
} fields SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__uint(key_size, 4);
	__uint(value_size, 8);
} rows SEC(".maps");

// The seventh row.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__uint(key_size, 4);
	__uint(value_size, 8);
} allowed SEC(".maps");

// For each own rule, the index of its service; then for each peer rule, the id of its service.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} targets SEC(".maps");

struct verdict {
	__u64 target;
	__u8 in_rack, in_site; // of the peer
	bool depends_on_host;  // on the packet's owner, or on headers that NAT or a tunnel hides
	bool needs_flow_feedback; // the sender of what arrives would take it for another service's
	__u32 peer;	       // a key for its address, if the policy has_peer_limits
};

static __always_inline const __u64 *row(__u32 number)
{
	return bpf_map_lookup_elem(&rows, &number);
}

// Counts the zeros below the lowest set bit. eBPF has no instruction for it,
// and branches would multiply the verifier's work.
static __always_inline __u32 lowest_bit(__u64 word)
{
	__u64 n = (word & -word) - 1;
	asm volatile("" : "+r"(n)); // keeps the compiler from making it one again
	n -= n >> 1 & 0x5555555555555555;
	n = (n & 0x3333333333333333) + (n >> 2 & 0x3333333333333333);
	return ((n + (n >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56;
}

static __always_inline void aim(struct verdict *v, __u32 rule)
{
	const __u64 *target = bpf_map_lookup_elem(&targets, &rule);
	if (target)
		v->target = *target;
}

// Returns a port in the host's byte order, in a form that the verifier takes as an index.
static __always_inline __u64 port_index(__be16 port)
{
	__u64 index = bpf_ntohs(port);
	asm volatile("" : "+r"(index)); // keeps the compiler from dropping the mask
	return index & 0xffff;
}

static __always_inline const struct prefix_value *find_prefix(struct prefixes *trie, __u32 table, const struct address *address)
{
	struct address key = *address; // on the stack, for the verifier
	key.table = table;
	return bpf_map_lookup_elem(trie, &key);
}

// Two addresses have the same key once in four billion times.
static __always_inline __u32 peer_key(const struct address *address)
{
	const __u32 *words = (const __u32 *)address->bytes;
	__u64 hash = peer_secret ^ address->version;
	for (__u32 i = 0; i < sizeof(address->bytes) / 4; i++)
		hash = mix(hash, words[i]);
	return mix(hash, 0) >> 32;
}

static __always_inline __u64 *allowed_row(void)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(&allowed, &zero);
}

// Sets v as the flow's sender sees it, or as its receiver does, and returns whether a rule matches.
// If only_allowed is set, that is one of the seventh row's.
__noinline int find_rule(struct flow *flow, __u32 table, bool as_receiver, bool only_allowed, struct verdict *v)
{
	if (!flow || !v)
		return 0;
	const struct address *here = as_receiver ? &flow->destination : &flow->source;
	const struct address *there = as_receiver ? &flow->source : &flow->destination;
	__be16 local_port = as_receiver ? flow->transport.destination_port : flow->transport.source_port;
	__be16 peer_port = as_receiver ? flow->transport.source_port : flow->transport.destination_port;

	const struct field_rows *f = bpf_map_lookup_elem(&fields, &table);
	const struct prefix_value any = {};
	const struct prefix_value *address = has_addresses ? find_prefix(&addresses, table, here) : &any;
	const struct prefix_value *peer = find_prefix(&peers, table, there);
	if (!f || !address || !peer)
		return 0;
	v->in_rack = peer->in_rack, v->in_site = peer->in_site;
	if (has_peer_limits)
		v->peer = peer_key(there);

	const __u64 *a = row(address->row), *b = row(peer->row);
	const __u64 *c = row(f->local_port[port_index(local_port)]), *d = row(f->peer_port[port_index(peer_port)]);
	const __u64 *e = row(flow->is_ack ? f->ack : f->protocol[flow->transport.protocol & 255]), *g = row(f->dscp[flow->dscp & 63]);
	const __u64 *h = only_allowed ? allowed_row() : a;
	if (!a || !b || !c || !d || !e || !g || !h)
		return 0;
	for (__u32 i = 0; i < row_words; i++) {
		__u64 shared = a[i] & b[i] & c[i] & d[i] & e[i] & g[i] & h[i];
		if (shared) {
			aim(v, table * own_rule_count + 64 * i + lowest_bit(shared));
			return true;
		}
	}
	return 0;
}

// Returns the id of the service that the other end most likely charges the flow to.
static __always_inline __u64 guess_service(struct flow *flow, bool as_receiver)
{
	struct verdict v = {};
	find_rule(flow, PEER_RULES, as_receiver, false, &v);
	return v.target;
}
