// Finds the first rule that matches, at nearly the same cost for any number of rules.
//
// The value of each header field selects a row: a bit set of the rules that
// allow that value. The lowest bit that all six rows share is the rule.

#pragma once

#include "headers.h"

// Set by the loader, which also sizes the maps.
volatile const __u32 row_words;
volatile const __u32 last_rule;

struct prefix_value {
	__u16 row;
	__u16 in_rack;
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

struct verdict {
	__u32 rule;
	__u32 in_rack;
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

// Sets v for a packet that the host sends. It is left as it is if the maps are not filled in.
static __always_inline void find_rule(const struct headers *h, struct verdict *v)
{
	__u32 zero = 0;
	const struct field_rows *f = bpf_map_lookup_elem(&fields, &zero);
	const struct prefix_value *address = bpf_map_lookup_elem(&addresses, &h->source);
	const struct prefix_value *peer = bpf_map_lookup_elem(&peers, &h->destination);
	if (!f || !address || !peer)
		return;
	v->in_rack = peer->in_rack;

	const __u64 *a = row(address->row), *b = row(peer->row);
	const __u64 *c = row(f->local_port[bpf_ntohs(h->transport.source_port)]);
	const __u64 *d = row(f->peer_port[bpf_ntohs(h->transport.destination_port)]);
	const __u64 *e = row(f->protocol[h->transport.protocol & 255]), *g = row(f->dscp[h->dscp & 63]);
	if (!a || !b || !c || !d || !e || !g)
		return;
	for (__u32 i = 0; i < row_words; i++) {
		__u64 shared = a[i] & b[i] & c[i] & d[i] & e[i] & g[i];
		if (shared) {
			v->rule = 64 * i + lowest_bit(shared);
			return;
		}
	}
}
