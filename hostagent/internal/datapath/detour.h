// Takes a packet that must wait through the detour, and back.
//
// The detour is a private veth pair, with an HTB on each end. A packet that the host
// sends is redirected into one end, and one that it receives into the other. When it
// comes out, parley_return redirects it to the hook where it was taken, and it goes on
// from there as if nothing had happened. So the interface keeps its own qdisc.

#pragma once

#include "queue.h"
#include "tunnels.h"

// Set by the loader: the handle of the HTBs.
volatile const __u32 htb_handle;

// The indexes of the devices: first the ends of the detour, by direction.
enum { SHAPED_INTERFACE = 2 };

// The kernel removes the entry of a device that is deleted. Packets then pass unshaped, and are not lost.
struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__uint(max_entries, 3);
	__type(key, __u32);
	__type(value, __u32);
} devices SEC(".maps");

// Returns 0 if it is gone.
static __always_inline __u32 device(__u32 index)
{
	const __u32 *ifindex = bpf_map_lookup_elem(&devices, &index);
	return ifindex ? *ifindex : 0;
}

// The words of skb->cb, which nothing on the way changes. A veth clears the priority, and a redirect may clear the departure time.
enum { SAVED_PRIORITY, SAVED_TIME_LOW, SAVED_TIME_HIGH, TICKET_QUEUE, TICKET_POSITION };
// On the way back, the host's cookie takes the place of the ticket.
enum { COOKIE_LOW = TICKET_QUEUE, COOKIE_HIGH };

// It stands above the queue's index, and tells the programs' packets from any other that is sent on the detour.
#define TICKET_MAGIC 0x70620000
#define TICKET_INDEX ((2 << MINOR_BITS) - 1)

// A packet that waits at its peer's limit has yet to meet its lane. Its ticket has the index of its service in
// place of the magic. On the way back, its peer_queue and that index are packed into "resume_at", which is XORed into the cookie.
#define SERVICE_BITS (32 - MINOR_BITS - 1)
#define PEER_QUEUE_BITS 14

// Sends a packet into the detour, and returns the program's verdict.
// A packet that leaves_socket no longer counts against its socket's buffer while it waits.
static __always_inline int take_detour(struct __sk_buff *skb, const struct packet *p, __u32 ifindex, const struct ticket *t, bool leaves_socket)
{
	__u64 departure = skb->tstamp;
	skb->cb[SAVED_PRIORITY] = skb->priority;
	skb->cb[SAVED_TIME_LOW] = departure;
	skb->cb[SAVED_TIME_HIGH] = departure >> 32;
	skb->cb[TICKET_QUEUE] = (p->peer_queue ? p->verdict.target << (32 - SERVICE_BITS) : TICKET_MAGIC) | t->queue;
	skb->cb[TICKET_POSITION] = t->position;
	skb->priority = htb_handle | (__u16)t->queue; // this picks the class
	if (!leaves_socket)
		return bpf_redirect(ifindex, 0);

	bpf_clone_redirect(skb, ifindex, 0); // a clone has no socket
	return drop_silently();
}

static __always_inline void count_delivery(__u32 direction, __u32 lane, __u32 bytes)
{
	struct tally *t = lane & LENT_TO_PEERS ? 0 : this_tally(lane >> 1); // the peer's limit has been removed meanwhile
	if (t)
		add(&t->lanes[bit(direction)][bit(lane)].delivered, bytes);
	struct total *total = this_total();
	if (total && direction == TX)
		total->sent += bytes;
}

// Sends a packet that has come out of the detour back to the interface.
static __always_inline int send_back(struct __sk_buff *skb, const struct host *host)
{
	__u32 word = skb->cb[TICKET_QUEUE], index = word & TICKET_INDEX;
	struct queue *q = queue_at(index);
	if (!q)
		return TC_ACT_SHOT;
	__u32 lane = q->lane;
	if (!(lane & LENT_TO_PEERS) && (word & ~TICKET_INDEX) != TICKET_MAGIC)
		return TC_ACT_SHOT;
	__u32 direction = index >> MINOR_BITS;
	struct headers h = {}, inner = {};
	if (skb->gso_size && read_headers(skb, &h) == FRAME_IP && may_be_tunnel(host, &h) && read_tunnel(skb, &h, direction, &inner))
		h.length = inner.length;
	__u32 bytes = wire_bytes(skb, &h);
	leave(q, skb->cb[TICKET_POSITION], bytes);

	__u32 resume_at = 0;
	if (has_peer_limits && lane & LENT_TO_PEERS)
		resume_at = (lane & ~LENT_TO_PEERS) << SERVICE_BITS | word >> (32 - SERVICE_BITS);
	else
		count_delivery(direction, lane, bytes);
	skb->cb[COOKIE_LOW] = host->cookie ^ resume_at;
	skb->cb[COOKIE_HIGH] = host->cookie >> 32;
	return bpf_redirect(device(SHAPED_INTERFACE), direction == RX ? BPF_F_INGRESS : 0);
}

// If a packet is back from the detour, this makes it what it was. It returns true if the packet has then passed
// all its limits. For one that is back from its peer's queue, it notes that queue and the service in p.
static __always_inline bool restore_if_back(struct __sk_buff *skb, const struct host *host, enum direction direction, struct packet *p)
{
	__u64 cookie = (__u64)skb->cb[COOKIE_HIGH] << 32 | skb->cb[COOKIE_LOW];
	__u64 resume_at = cookie ^ host->cookie;
	if (resume_at >> (has_peer_limits ? SERVICE_BITS + PEER_QUEUE_BITS : 0) || !host->cookie)
		return false;
	skb->cb[COOKIE_LOW] = 0;
	skb->cb[COOKIE_HIGH] = 0;
	skb->priority = skb->cb[SAVED_PRIORITY];
	if (direction == TX)
		skb->tstamp = (__u64)skb->cb[SAVED_TIME_HIGH] << 32 | skb->cb[SAVED_TIME_LOW];
	p->peer_queue = resume_at >> SERVICE_BITS;
	p->verdict.target = resume_at & ((1 << SERVICE_BITS) - 1);
	return !resume_at;
}
