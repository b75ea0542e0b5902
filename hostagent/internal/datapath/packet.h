// What the programs have found out about the packet in hand.

#pragma once

#include "rules.h"
#include "state.h"

struct packet {
	struct headers headers;
	struct verdict verdict;
	__u64 hash;	  // of its flow
	__u64 coarse_now; // good to some ms, and cheap
	__u32 bytes;	  // on the wire
	__u8 direction;
	__u8 frame;
	__u8 senders;	// of a packet that arrives
	bool has_agent; // an agent is keeping the live limits in force
	bool waits_long; // it has joined a standing queue
	bool is_guests;	 // it was stamped where it left a guest
	// It is inside one of the host's tunnels. Once it is classified, its headers
	// have the tunnel's addresses and DSCP, with the protocol and ports from inside.
	bool is_tunneled;
	__u16 peer_queue; // the one of each_peer.h that it is back from, or is about to enter; 0 for none
};

// Returns how many frames a GSO or GRO packet is on the wire.
static __always_inline __u32 frames(struct __sk_buff *skb, const struct headers *h)
{
	__u32 size = skb->gso_size, bytes = skb->len;
	return size && bytes > h->length ? (bytes - h->length + size - 1) / size : 1;
}

// Returns the bytes of all those frames.
static __always_inline __u32 wire_bytes(struct __sk_buff *skb, const struct headers *h)
{
	return skb->len + (frames(skb, h) - 1) * h->length;
}

// Fills in all of p, which must be zero, but for what the rules say and what restore_if_back has noted.
static __always_inline void read_packet(struct __sk_buff *skb, enum direction direction, const struct host *host, struct packet *p)
{
	p->direction = direction;
	p->frame = read_headers(skb, &p->headers);
	p->bytes = wire_bytes(skb, &p->headers);
	p->hash = hash_flow(&p->headers.flow, direction);
	p->coarse_now = bpf_ktime_get_coarse_ns();
	p->has_agent = p->coarse_now <= host->deadline;
}

// Whether the host's own stack is sending the packet, and not forwarding it for a guest.
static __always_inline bool is_local(struct __sk_buff *skb, const struct packet *p)
{
	return p->direction == TX && !skb->ingress_ifindex && !p->is_guests; // a tunnel clears the former
}

// Keeps one source in every so many bytes, so that it is most likely that of a heavy sender.
static __always_inline void note_unlisted(struct tally *t, const struct packet *p, __u64 before)
{
	const __u64 bytes_per_source = 1 << 15;
	if (before == 0 || before / bytes_per_source != (before + p->bytes) / bytes_per_source) {
		t->unlisted_source = p->headers.flow.source;
		t->unlisted_at = p->coarse_now;
	}
}
