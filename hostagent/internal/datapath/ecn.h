// Sets ECT on what the host sends, so that a switch with a long queue marks it instead of dropping it.

#pragma once

#include "peers.h"

enum { NOT_ECT = 0, ECT_0 = 2, CE = 3 };

// How far a TCP flow has sent. Flows that share an entry keep displacing each other, and are then not marked.
struct progress {
	__u32 flow;
	__u32 next_sequence;
};

#define PROGRESS_BITS 15

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1 << PROGRESS_BITS);
	__type(key, __u32);
	__type(value, struct progress);
} progresses SEC(".maps");

// Notes a TCP segment, and returns whether its data is surely sent for the first time.
static __always_inline bool is_new_data(struct __sk_buff *skb, const struct packet *p)
{
	const struct headers *h = &p->headers;
	__u32 index = p->hash >> (64 - PROGRESS_BITS), flow = p->hash >> 16;
	struct progress *seen = bpf_map_lookup_elem(&progresses, &index);
	if (!seen)
		return false;
	bool is_known = seen->flow == flow && !h->tcp_syn;
	bool is_new = (__s32)(h->tcp_sequence - seen->next_sequence) >= 0;
	__u32 end = h->tcp_sequence + skb->len - h->length;
	if (!is_known || (__s32)(end - seen->next_sequence) > 0)
		*seen = (struct progress){flow, end};
	return is_known && is_new && skb->len > h->length;
}

// Says whether ECT leaves the receiver's stack undisturbed. On a SYN it would turn TCP's own
// ECN off, and RFC 3168 forbids it on a retransmission. A tunnel's end drops a marked
// packet that holds one without ECT, and fragments must all agree.
static __always_inline bool may_mark(struct __sk_buff *skb, const struct packet *p)
{
	const struct headers *h = &p->headers;
	if (h->fragment || h->flow.is_ack || p->is_tunneled)
		return false;
	if (h->flow.transport.protocol == IPPROTO_TCP)
		return is_new_data(skb, p) && h->ecn == NOT_ECT;
	__u16 port = bpf_ntohs(h->flow.transport.destination_port);
	bool is_tunnel = port == 4500 || port == 4789 || port == 4790 || port == 6081 || port == 8472;
	return h->flow.transport.protocol == IPPROTO_UDP && h->ecn == NOT_ECT && !is_tunnel;
}

// Sets ECT where it does no harm, and where an agent will act on the marks. Elsewhere
// the packet would only take bandwidth from those who heed them.
__noinline int offer_ecn(struct __sk_buff *skb, struct packet *p)
{
	if (!p || !may_mark(skb, p) || !receiver_has_agent(p))
		return 0;
	bool ipv4 = p->headers.flow.source.version == 4;
	__u32 offset = p->headers.ip_offset;
	__be16 before;
	if (!LOAD(skb, offset, before))
		return 0;
	__be16 after = before | (ipv4 ? bpf_htons(ECT_0) : bpf_htons(ECT_0 << 4));
	if (bpf_skb_store_bytes(skb, offset, &after, sizeof(after), 0) == 0 && ipv4)
		bpf_l3_csum_replace(skb, offset + __builtin_offsetof(struct iphdr, check), before, after, sizeof(after));
	return 0;
}
