// Passes samples up to the agent, which sends feedback to their sources, and
// passes up the feedback that arrives. Taking that here serves the addresses of
// VMs and containers too, and needs no open port.

#pragma once

#include "meter.h"
#include "packet.h"

#define FEEDBACK_SIZE 92
#define FEEDBACK_MAGIC 0x50524c31

// Set by the loader.
volatile const __u16 feedback_port;

struct sample {
	__u64 at;
	__u64 rate;
	__u64 service;
	struct flow flow;
	__u64 is_for_flow; // the sender cannot guess the flow's service here, so the rate holds for no other flow
};
const struct sample *sample_type __attribute__((unused)); // for bpf2go

struct ring {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 18);
};
struct ring samples SEC(".maps"), feedback SEC(".maps");

// What some sender was last told. Senders that share an entry are told more often.
struct told {
	__u64 sender, rate, at;
};

#define TOLD_BITS 12

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1 << TOLD_BITS);
	__type(key, __u32);
	__type(value, struct told);
} told SEC(".maps");

static __always_inline bool is_feedback(struct __sk_buff *skb, const struct headers *h)
{
	__be32 magic;
	return h->flow.transport.destination_port == bpf_htons(feedback_port) && h->flow.transport.protocol == IPPROTO_UDP &&
	       !h->fragment && LOAD(skb, h->length, magic) && magic == bpf_htonl(FEEDBACK_MAGIC);
}

// Passes the message at an offset up to the agent. As a function of its own, it keeps its buffer off the caller's stack.
__noinline int take_feedback(struct __sk_buff *skb, __u32 offset)
{
	__u8 message[FEEDBACK_SIZE];
	if (LOAD(skb, offset, message))
		bpf_ringbuf_output(&feedback, message, sizeof(message), 0);
	return 0;
}

// Asks the agent to send a sample to the flow's sender, unless that has heard much the same within some time.
static __always_inline void tell(const struct packet *p, struct sample *s, __u64 within)
{
	const __u32 *words = (const __u32 *)s->flow.source.bytes;
	// The sender's service can be guessed from the packet, unless it depends on what only the two hosts see.
	__u64 sender = mix(s->service, p->verdict.depends_on_host ? p->hash : guess_service(&s->flow, false) + 1);
	for (int i = 0; i < 4; i++)
		sender = mix(sender, words[i]);
	__u32 index = sender >> (64 - TOLD_BITS);
	struct told *last = bpf_map_lookup_elem(&told, &index);
	if (!last)
		return;
	__u64 rate = s->rate, now = s->at;
	bool is_same = MAX(rate, last->rate) - MIN(rate, last->rate) <= MIN(rate, last->rate) / 128;
	if (last->sender == sender && now - last->at < within && is_same)
		return;
	if (bpf_ringbuf_output(&samples, s, sizeof(*s), 0) == 0)
		*last = (struct told){sender, rate, now};
}

// Has a packet's sender told the rate of a service, at most once within some time if that stays the same.
__noinline int tell_sender(struct packet *p, __u64 service, __u64 rate, __u64 within)
{
	struct host *host = this_host();
	if (!p || !host)
		return 0;
	struct sample s = {.at = bpf_ktime_get_ns(), .rate = rate, .service = service, .flow = p->headers.flow, .is_for_flow = p->verdict.needs_flow_feedback};
	tell(p, &s, within);
	if (rate != FREE && host->slowed_at != p->coarse_now)
		host->slowed_at = p->coarse_now;
	return 0;
}
