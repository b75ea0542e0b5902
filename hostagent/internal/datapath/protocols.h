// Lets the packets that keep the network itself alive pass every limit.
//
// Each kind has a small allowance of its own. What is beyond that belongs to its
// service like any other traffic, so nobody gains more than the allowance by
// posing as one of them.

#pragma once

#include "queue.h"

#include <linux/pkt_sched.h>

// Set by the loader: the priority of Parley's own sockets. Setting it takes a
// capability, and a veth clears it. A container on a macvlan may still set it.
volatile const __u32 control_priority;
// They leave with this one, whose low bits the host's own qdisc takes for TC_PRIO_CONTROL.
#define LEAVING_PRIORITY (control_priority | TC_PRIO_CONTROL)

enum protocol {
	NEIGHBOR_PROTOCOLS, // ARP and neighbor discovery
	GUEST_NEIGHBOR_PROTOCOLS, // the same, sent by a guest
	LINK_PROTOCOLS,	    // LACP and LLDP
	LIVENESS_PROTOCOLS, // BFD and VRRP
	ROUTING_PROTOCOLS,  // BGP and OSPF
	PARLEY_PROTOCOLS,   // Parley's own connections, and its feedback
	PROTOCOL_KINDS,
};

#define BGP_PORT 179
#define IPPROTO_OSPF 89
#define IPPROTO_VRRP 112
// Frames of BFD, with a SHA-1 digest and over IPv6, are smaller than this.
#define LARGEST_BFD_FRAME 160
// Daemons run under accounts below this one, and people's programs from it on.
#define FIRST_USER_ID 1000

// The bytes that a kind may send at once. A policy for a large site is some hundred kB.
#define PROTOCOL_BURST (8 * FULL_FRAME)
#define PARLEY_BURST (1 << 20)

// The time until which each allowance is paid for, by direction and kind.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 2 * PROTOCOL_KINDS);
	__type(key, __u32);
	__type(value, __u64);
} allowances SEC(".maps");

static __always_inline bool is_allowed(const struct packet *p, enum protocol kind, __u64 byte_time, __u32 burst)
{
	__u32 index = 2 * kind + p->direction;
	__u64 *paid_until = bpf_map_lookup_elem(&allowances, &index);
	return paid_until && spend(paid_until, p->coarse_now, time_for(p->bytes, byte_time), time_for(burst, byte_time));
}

// Whether a frame is one of the link's own protocols, and passes every limit.
static __always_inline bool is_exempt_frame(struct __sk_buff *skb, const struct packet *p, const struct host *host)
{
	bool is_neighbors = p->frame == FRAME_ARP || p->headers.is_neighbor_discovery;
	if (!is_neighbors && p->frame != FRAME_LINK)
		return false;
	bool is_hosts = p->direction == RX || is_local(skb, p);
	if (is_neighbors)
		return is_allowed(p, is_hosts ? NEIGHBOR_PROTOCOLS : GUEST_NEIGHBOR_PROTOCOLS, host->protocol_byte_time, PROTOCOL_BURST);
	return is_hosts && is_allowed(p, LINK_PROTOCOLS, host->protocol_byte_time, PROTOCOL_BURST);
}

// Returns PROTOCOL_KINDS for a packet of no such protocol.
static __always_inline enum protocol kind_of(const struct packet *p)
{
	const struct transport *t = &p->headers.flow.transport;
	__u16 to = bpf_ntohs(t->destination_port), from = bpf_ntohs(t->source_port);
	switch (t->protocol) {
	case IPPROTO_UDP:
		// Single-hop, echo, multihop, and on the members of a bond.
		if (to != 3784 && to != 3785 && to != 4784 && to != 6784)
			return PROTOCOL_KINDS;
		return p->bytes <= LARGEST_BFD_FRAME ? LIVENESS_PROTOCOLS : PROTOCOL_KINDS;
	case IPPROTO_VRRP:
		return LIVENESS_PROTOCOLS;
	case IPPROTO_TCP:
		return to == BGP_PORT || from == BGP_PORT ? ROUTING_PROTOCOLS : PROTOCOL_KINDS;
	case IPPROTO_OSPF:
		return ROUTING_PROTOCOLS;
	}
	return PROTOCOL_KINDS;
}

// Whether a packet that arrives is for a TCP socket of Parley's.
static __always_inline bool is_for_parley(struct __sk_buff *skb, const struct packet *p)
{
	const struct flow *f = &p->headers.flow;
	if (f->transport.protocol != IPPROTO_TCP)
		return false;
	struct bpf_sock_tuple tuple = {};
	struct bpf_sock *socket;
	if (f->source.version == 4) {
		__builtin_memcpy(&tuple.ipv4.saddr, f->source.bytes, 4);
		__builtin_memcpy(&tuple.ipv4.daddr, f->destination.bytes, 4);
		tuple.ipv4.sport = f->transport.source_port;
		tuple.ipv4.dport = f->transport.destination_port;
		socket = bpf_sk_lookup_tcp(skb, &tuple, sizeof(tuple.ipv4), BPF_F_CURRENT_NETNS, 0);
	} else {
		__builtin_memcpy(tuple.ipv6.saddr, f->source.bytes, 16);
		__builtin_memcpy(tuple.ipv6.daddr, f->destination.bytes, 16);
		tuple.ipv6.sport = f->transport.source_port;
		tuple.ipv6.dport = f->transport.destination_port;
		socket = bpf_sk_lookup_tcp(skb, &tuple, sizeof(tuple.ipv6), BPF_F_CURRENT_NETNS, 0);
	}
	if (!socket)
		return false;
	__u32 priority = socket->priority;
	bpf_sk_release(socket);
	return priority == control_priority;
}

// A flow that goes beyond a quarter of the allowance gets none of it for as long as it does. So one flood cannot shut out real sessions.
static __always_inline bool is_modest(const struct packet *p, __u64 byte_time)
{
	const __u64 part = 4;
	struct flow_state *f = flow_state_of(p);
	if (!f)
		return false;
	__u64 now = p->coarse_now, depth = time_for(PROTOCOL_BURST, byte_time);
	__u64 debt = MAX(f->exempt_paid_until, now) - now + part * time_for(p->bytes, byte_time);
	f->exempt_paid_until = now + MIN(debt, 2 * depth);
	return debt <= depth;
}

// Whether an IP packet passes every limit. Only a packet that would wait or be dropped is asked about.
__noinline int is_exempt_packet(struct __sk_buff *skb, struct packet *p)
{
	const struct host *host = this_host();
	if (!p || !host || p->frame != FRAME_IP)
		return false;
	enum protocol kind = kind_of(p);
	if (kind == PROTOCOL_KINDS)
		return p->direction == RX && is_for_parley(skb, p) && is_allowed(p, PARLEY_PROTOCOLS, host->control_byte_time, PARLEY_BURST);

	bool is_tenants = p->direction == TX && (!is_local(skb, p) || bpf_get_socket_uid(skb) >= FIRST_USER_ID);
	return !is_tenants && is_modest(p, host->protocol_byte_time) && is_allowed(p, kind, host->protocol_byte_time, PROTOCOL_BURST);
}
