// Carries what an application knows of a flow to the interface, past the host's NAT and the end of a guest's socket.
//
// Going out, a program on the guest's device notes each packet's identity, and gives
// the packet a stamp, by which that note is found. The stamp is skb->tc_index, which no socket can set.
//
// Coming in, a packet meets the interface first. So the identities of flows are remembered, under the
// headers that they arrive with. They are learned from what a flow sends, and by stamping a packet
// that arrives and seeing where it is delivered.

#pragma once

#include "owners.h"

// The addresses and ports that the application uses, and whose it is.
struct identity {
	struct flow flow;
	struct owner owner;
};

// The top bit of a stamp says which way its packet goes. No stamp is 0.
#define ARRIVAL_STAMP 0x8000

static __always_inline __u32 stamp_for(__u64 hash)
{
	return hash >> 49 ?: 1;
}

// The note on a packet that a guest has sent.
struct departure {
	struct identity identity;
	__u32 stamp;
	__u32 is_provisional; // its cgroup stands in for a newer one
};

// A packet goes from a guest's device to the interface on one CPU, in one go or in a small batch.
#define DEPARTURES 64

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, DEPARTURES);
	__type(key, __u32);
	__type(value, struct departure);
} departures SEC(".maps");

static __always_inline struct departure *departure_at(__u32 stamp)
{
	__u32 index = stamp % DEPARTURES;
	return bpf_map_lookup_elem(&departures, &index);
}

// Returns NULL unless the packet has a guest's stamp.
static __always_inline const struct departure *departure_of(struct __sk_buff *skb)
{
	__u32 stamp = skb->tc_index;
	const struct departure *d = stamp ? departure_at(stamp) : 0;
	return d && d->stamp == stamp ? d : 0;
}

// A flow that has arrived, and whose delivery is awaited.
struct arrival {
	struct flow key;
	__u16 stamp;
	__u16 is_for_guest;
	__u32 mark; // with which it left the host for that guest
};

// A packet that arrives may wait in a queue, and go on on another CPU.
#define ARRIVALS 4096

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, ARRIVALS);
	__type(key, __u32);
	__type(value, struct arrival);
} arrivals SEC(".maps");

static __always_inline struct arrival *arrival_at(__u32 stamp)
{
	__u32 index = stamp % ARRIVALS;
	return bpf_map_lookup_elem(&arrivals, &index);
}

// A flow's identity is checked against a delivery this often, and forgotten if nothing confirms it for long.
#define CONFIRM_EVERY SECOND
#define FORGET_AFTER (120 * SECOND)

// What is known of a flow that arrives.
struct known_flow {
	struct identity identity; // as of a packet that arrives
	__u64 confirmed;
};

// A key has the addresses, the protocol and the ports. One with no source stands for a socket that listens.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1 << 15);
	__type(key, struct flow);
	__type(value, struct known_flow);
} identities SEC(".maps");

static __always_inline void make_key(struct flow *flow)
{
	flow->dscp = 0;
	flow->is_ack = false;
}

static __always_inline void forget_source(struct flow *key)
{
	__builtin_memset(key->source.bytes, 0, sizeof(key->source.bytes));
	key->transport.source_port = 0;
}

// Makes the key of the packets that answer a flow.
static __always_inline void make_reply_key(struct flow *key, const struct flow *flow)
{
	key->source = flow->destination;
	key->destination = flow->source;
	key->transport.protocol = flow->transport.protocol;
	key->transport.source_port = flow->transport.destination_port;
	key->transport.destination_port = flow->transport.source_port;
	make_key(key);
}

// A provisional identity is due to be confirmed at once.
static __always_inline __u64 confirmed_at(__u64 now, bool is_provisional)
{
	return is_provisional ? now - CONFIRM_EVERY : now;
}

static __always_inline bool is_recent(const struct known_flow *m, __u64 now, __s64 within)
{
	return m && (__s64)(now - m->confirmed) < within;
}
