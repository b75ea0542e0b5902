// Reads the header fields that rules match, from any Ethernet frame.

#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_VLAN_TAGS 4
#define MAX_EXTENSION_HEADERS 12
#define UDP_HEADER 8
#define MOST_PADDING 6 // from 54 bytes to Ethernet's 60

// An address as a key of the prefix tries. IPv4 fills the first four bytes.
struct address {
	__u32 bits; // of all that follows
	__u16 table;
	__u16 version;
	__u8 bytes[16];
};

struct transport {
	__be16 source_port, destination_port; // 0 if there are none
	__u16 protocol;
};

// What rules match.
struct flow {
	struct address source, destination;
	struct transport transport;
	__u8 dscp;
	bool is_ack; // a TCP segment that only acknowledges
} __attribute__((aligned(8)));
_Static_assert(sizeof(struct flow) == 56, "it is compared by words, so it must have no padding");

struct headers {
	struct flow flow;
	__u16 ip_offset;
	__u16 length; // of all headers, which each segment of a GSO or GRO packet repeats
	__u8 ecn;
	bool fragment;
	bool is_neighbor_discovery;
	bool tcp_syn;
	__u32 tcp_sequence;
};

enum frame {
	FRAME_IP,
	FRAME_ARP,
	FRAME_LINK,	// LACP and LLDP
	FRAME_OTHER,
};

enum piece { WHOLE, FIRST_FRAGMENT, LATER_FRAGMENT };

struct cursor {
	__u32 offset; // of the next header
	__u32 ip_end; // the offset after the packet, by its IP header
	__u32 fragment_id;
	enum piece piece;
};

struct datagram {
	__u8 source[16], destination[16];
	__u32 id;
};

// Only the first fragment of a datagram has ports. The others find them here.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, struct datagram);
	__type(value, struct transport);
} fragments SEC(".maps");

#define LOAD(skb, offset, object) (bpf_skb_load_bytes(skb, offset, &(object), sizeof(object)) == 0)

static __always_inline enum piece piece_of(__u16 offset, bool more)
{
	return offset ? LATER_FRAGMENT : more ? FIRST_FRAGMENT : WHOLE;
}

static __always_inline bool read_ipv4(struct __sk_buff *skb, struct cursor *c, struct headers *h)
{
	struct iphdr ip;
	if (!LOAD(skb, c->offset, ip))
		return false;
	h->flow.source.version = h->flow.destination.version = 4;
	__builtin_memcpy(h->flow.source.bytes, &ip.saddr, 4);
	__builtin_memcpy(h->flow.destination.bytes, &ip.daddr, 4);
	h->flow.dscp = ip.tos >> 2;
	h->ecn = ip.tos & 3;
	h->flow.transport.protocol = ip.protocol;
	c->ip_end = c->offset + bpf_ntohs(ip.tot_len);
	c->offset += ip.ihl * 4;
	c->fragment_id = ip.id | ip.protocol << 16;
	c->piece = piece_of(bpf_ntohs(ip.frag_off) & 0x1fff, bpf_ntohs(ip.frag_off) & 0x2000);
	return true;
}

static __always_inline bool read_ipv6(struct __sk_buff *skb, struct cursor *c, struct headers *h)
{
	struct ipv6hdr ip;
	if (!LOAD(skb, c->offset, ip))
		return false;
	h->flow.source.version = h->flow.destination.version = 6;
	__builtin_memcpy(h->flow.source.bytes, &ip.saddr, 16);
	__builtin_memcpy(h->flow.destination.bytes, &ip.daddr, 16);
	h->flow.dscp = ip.priority << 2 | ip.flow_lbl[0] >> 6;
	h->ecn = ip.flow_lbl[0] >> 4 & 3;
	c->offset += sizeof(ip);
	c->ip_end = c->offset + bpf_ntohs(ip.payload_len);

	__u8 next = ip.nexthdr;
	for (int i = 0; i < MAX_EXTENSION_HEADERS && c->piece != LATER_FRAGMENT; i++) {
		struct {
			__u8 next, length;
			__be16 fragment_offset;
			__u32 fragment_id;
		} extension;
		if (next != IPPROTO_HOPOPTS && next != IPPROTO_ROUTING && next != IPPROTO_DSTOPTS && next != IPPROTO_AH &&
		    next != IPPROTO_FRAGMENT)
			break;
		if (!LOAD(skb, c->offset, extension))
			break;
		if (next == IPPROTO_FRAGMENT) {
			__u16 field = bpf_ntohs(extension.fragment_offset);
			c->piece = piece_of(field >> 3, field & 1);
			c->fragment_id = extension.fragment_id;
			extension.length = 0;
		}
		c->offset += 8 + extension.length * (next == IPPROTO_AH ? 4 : 8);
		next = extension.next;
	}
	h->flow.transport.protocol = next;
	return true;
}

static __always_inline void match_fragments(const struct cursor *c, struct headers *h)
{
	struct datagram key = {.id = c->fragment_id};
	__builtin_memcpy(key.source, h->flow.source.bytes, 16);
	__builtin_memcpy(key.destination, h->flow.destination.bytes, 16);
	if (c->piece == FIRST_FRAGMENT) {
		struct transport ports = h->flow.transport; // on the stack, for the verifier
		bpf_map_update_elem(&fragments, &key, &ports, BPF_ANY);
		return;
	}
	struct transport *first = bpf_map_lookup_elem(&fragments, &key);
	if (first)
		h->flow.transport = *first;
}

static __always_inline void read_tcp(struct __sk_buff *skb, const struct cursor *c, struct headers *h)
{
	const __u8 fin = 0x01, syn = 0x02, rst = 0x04, ack = 0x10;
	struct {
		__be32 sequence, acknowledged;
		__u8 words, flags;
		__be16 window;
	} tcp;
	if (!LOAD(skb, c->offset + 2 * sizeof(__be16), tcp))
		return;
	h->length = c->offset + (tcp.words >> 4) * 4;
	h->tcp_sequence = bpf_ntohl(tcp.sequence);
	h->tcp_syn = tcp.flags & syn;
	// A short frame is padded on the wire. A long one is no ACK, whatever its IP header says.
	bool is_empty = c->ip_end <= h->length && skb->len <= h->length + MOST_PADDING;
	h->flow.is_ack = is_empty && (tcp.flags & (fin | syn | rst | ack)) == ack;
}

// Fills in h, which must be zero, if the frame is FRAME_IP. What starts at the offset is of an EtherType, and
// ETH_P_TEB stands for an Ethernet header. The verifier checks a global function once, not once for each way to it.
__noinline enum frame read_headers_at(struct __sk_buff *skb, struct headers *h, __u32 offset, __u32 first_type)
{
	if (!h)
		return FRAME_OTHER;
	struct cursor c = {.offset = offset};
	__be16 type = first_type;
	if (type == bpf_htons(ETH_P_TEB)) {
		c.offset += 2 * ETH_ALEN;
		for (int tags = 0; tags <= MAX_VLAN_TAGS && LOAD(skb, c.offset, type); tags++) {
			if (type != bpf_htons(ETH_P_8021Q) && type != bpf_htons(ETH_P_8021AD))
				break;
			c.offset += 4;
		}
		c.offset += sizeof(type);
	}
	h->ip_offset = c.offset;

	if (type == bpf_htons(ETH_P_ARP))
		return FRAME_ARP;
	if (type == bpf_htons(ETH_P_SLOW) || type == bpf_htons(ETH_P_LLDP))
		return FRAME_LINK;
	if (type == bpf_htons(ETH_P_IP) ? !read_ipv4(skb, &c, h) : type != bpf_htons(ETH_P_IPV6) || !read_ipv6(skb, &c, h))
		return FRAME_OTHER;
	h->flow.source.bits = h->flow.destination.bits = 8 * (sizeof(h->flow.source) - sizeof(h->flow.source.bits));

	__u16 protocol = h->flow.transport.protocol;
	union {
		__be16 ports[2];
		__u8 icmp_type;
	} start;
	if (c.piece != LATER_FRAGMENT && LOAD(skb, c.offset, start)) {
		if (protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_SCTP) {
			h->flow.transport.source_port = start.ports[0];
			h->flow.transport.destination_port = start.ports[1];
		}
		// Router and neighbor solicitations and advertisements.
		h->is_neighbor_discovery = protocol == IPPROTO_ICMPV6 && c.piece == WHOLE && start.icmp_type >= 133 && start.icmp_type <= 136;
	}
	h->length = c.offset + UDP_HEADER;
	h->fragment = c.piece != WHOLE;
	if (h->fragment)
		match_fragments(&c, h);
	else if (protocol == IPPROTO_TCP)
		read_tcp(skb, &c, h);
	return FRAME_IP;
}

static __always_inline enum frame read_headers(struct __sk_buff *skb, struct headers *h)
{
	return read_headers_at(skb, h, 0, bpf_htons(ETH_P_TEB));
}

union flow_words {
	struct flow flow;
	__u64 words[sizeof(struct flow) / 8];
};

static __always_inline bool are_equal(const struct flow *a, const struct flow *b)
{
	__u64 differs = 0;
	for (__u32 i = 0; i < sizeof(struct flow) / 8; i++)
		differs |= ((const union flow_words *)a)->words[i] ^ ((const union flow_words *)b)->words[i];
	return !differs;
}

// Returns a hash whose high bits are the best.
static __always_inline __u64 hash_flow(const struct flow *flow, __u64 seed)
{
	const __u64 golden_ratio = 0x9e3779b97f4a7c15;
	const __u64 *words = ((const union flow_words *)flow)->words;
	__u64 hash = seed;
	for (__u32 i = 0; i < sizeof(struct flow) / 8; i++)
		hash = ((hash << 29 | hash >> 35) ^ words[i]) * golden_ratio;
	return (hash ^ hash >> 32) * golden_ratio;
}

static __always_inline __u64 mix(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * 0x9e3779b97f4a7c15;
	return hash ^ hash >> 29;
}
