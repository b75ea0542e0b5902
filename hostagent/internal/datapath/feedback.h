// Passes samples up to the agent, which sends feedback to their sources, and
// passes up the feedback that arrives. Taking that here serves the addresses of
// VMs and containers too, and needs no open port.

#pragma once

#include "meter.h"
#include "rules.h"

#define FEEDBACK_SIZE 92
#define FEEDBACK_MAGIC 0x50524c31

// Set by the loader.
volatile const __u16 feedback_port;

struct sample {
	__u64 at;
	__u64 rate;
	__u64 service;
	struct flow flow;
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

static __always_inline __u64 mix(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * 0x9e3779b97f4a7c15;
	return hash ^ hash >> 29;
}

// Asks the agent to tell the flow's sender a rate, unless it has heard much the same of late.
__noinline int tell(struct flow *flow, __u64 service, __u64 rate, __u64 now)
{
	if (!flow)
		return 0;
	const __u32 *words = (const __u32 *)flow->source.bytes;
	__u64 sender = mix(service, guess_service(flow, false) + 1);
	for (int i = 0; i < 4; i++)
		sender = mix(sender, words[i]);
	__u32 index = sender >> (64 - TOLD_BITS);
	struct told *last = bpf_map_lookup_elem(&told, &index);
	if (!last)
		return 0;
	if (last->sender == sender && now - last->at < SECOND / 10 && MAX(rate, last->rate) - MIN(rate, last->rate) <= MIN(rate, last->rate) / 128)
		return 0;
	struct sample s = {.at = now, .rate = rate, .service = service, .flow = *flow};
	if (bpf_ringbuf_output(&samples, &s, sizeof(s), 0) == 0)
		*last = (struct told){sender, rate, now};
	return 0;
}
