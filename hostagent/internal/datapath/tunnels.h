// Reads the packet inside VXLAN, Geneve, IPIP or GRE.
//
// Anyone can send a datagram that looks like a tunnel's. So only those count that begin
// or end at one of the host's own addresses, on a port or a protocol for which it has a tunnel device.

#pragma once

#include "state.h"

enum tunnel { NO_TUNNEL, VXLAN, GENEVE, IP_IN_IP, GRE };

struct tunnel_end {
	struct address local;
	__u16 protocol;
	__be16 port; // to which both ends send; 0 unless it is UDP
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 16384);
	__type(key, struct tunnel_end);
	__type(value, __u32);
} tunnel_ends SEC(".maps");

static __always_inline bool may_be_tunnel(const struct host *host, const struct headers *h)
{
	__u16 protocol = h->flow.transport.protocol;
	return host->has_tunnels && !h->fragment &&
	       (protocol == IPPROTO_UDP || protocol == IPPROTO_GRE || protocol == IPPROTO_IPIP || protocol == IPPROTO_IPV6);
}

static __always_inline enum tunnel tunnel_of(const struct flow *outer, __u32 direction)
{
	struct tunnel_end key = {outer->source, outer->transport.protocol, outer->transport.destination_port};
	if (direction == RX)
		key.local = outer->destination;
	const __u32 *kind = bpf_map_lookup_elem(&tunnel_ends, &key);
	return kind ? *kind : NO_TUNNEL;
}

// Fills in inner, and returns true, if outer is that of a tunnel with an IP packet in it.
__noinline int read_tunnel(struct __sk_buff *skb, struct headers *outer, __u32 direction, struct headers *inner)
{
	if (!outer || !inner)
		return false;
	enum tunnel kind = tunnel_of(&outer->flow, direction);
	__u32 offset = outer->flow.transport.protocol == IPPROTO_UDP ? outer->length : outer->length - UDP_HEADER;
	// Geneve and GRE both start with two bytes of flags, and the EtherType of what they carry.
	struct {
		__u8 flags[2];
		__be16 type;
	} start;
	if (kind == NO_TUNNEL || !LOAD(skb, offset, start))
		return false;

	const __u32 base_header = 8, word = 4;
	switch (kind) {
	case VXLAN:
		offset += base_header;
		start.type = bpf_htons(ETH_P_TEB);
		break;
	case GENEVE:
		offset += base_header + word * (start.flags[0] & 0x3f); // its options
		break;
	case GRE:
		// A checksum, a key and a sequence number each have a flag, and take a word.
		offset += word * (1 + (start.flags[0] >> 7) + (start.flags[0] >> 5 & 1) + (start.flags[0] >> 4 & 1));
		break;
	default:
		start.type = outer->flow.transport.protocol == IPPROTO_IPIP ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6);
	}
	*inner = (struct headers){};
	return read_headers_at(skb, inner, offset, start.type) == FRAME_IP;
}

// Whether a packet that looks like a tunnel's was written so by the socket that sends it.
// What a tunnel device has wrapped still belongs to the socket of the packet inside.
static __always_inline bool is_written_by_socket(struct __sk_buff *skb, const struct flow *outer)
{
	const __u32 stream = 1, datagram = 2, inet = 2, inet6 = 10;
	struct bpf_sock *socket = skb->sk;
	socket = socket ? bpf_sk_fullsock(socket) : 0;
	if (!socket)
		return false;
	bool writes_own_headers = (socket->type != stream && socket->type != datagram) || (socket->family != inet && socket->family != inet6);
	return writes_own_headers || (socket->protocol == IPPROTO_UDP && bpf_htons(socket->src_port) == outer->transport.source_port);
}
