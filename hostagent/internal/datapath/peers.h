// Knows which of the site's addresses have an agent that works.
//
// While a host receives from a listed address, its agent greets that address once a
// second, and the agent there answers. The greeting tells the sender that ECN marks will
// be heeded. The answer tells the receiver that its feedback gets through.

#pragma once

#include "feedback.h"
#include "packet.h"

// Set by the loader: what stands in a greeting for the id of a service.
volatile const __u64 greeting_id;

#define GREET_EVERY SECOND
// A new sender is taken to heed feedback for this long, until its answer can be there.
#define ANSWER_WITHIN (100 * MILLISECOND)
// A host sends at most a thousand greetings in a second. Senders beyond those count as silent.
#define GREETING_COST MILLISECOND
#define GREETING_DEPTH (200 * MILLISECOND)

struct peer {
	// Set by the agent.
	__u64 has_agent_until, heeds_until;

	__u64 greeted_at;
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 16384);
	__type(key, struct address);
	__type(value, struct peer);
} peer_states SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} greetings_paid SEC(".maps");

static __always_inline bool receiver_has_agent(const struct packet *p)
{
	struct address key = p->headers.flow.destination; // on the stack, for the verifier
	const struct peer *peer = bpf_map_lookup_elem(&peer_states, &key);
	return peer && p->coarse_now < peer->has_agent_until;
}

// Asks the agent to greet the packet's sender, and returns whether it has.
static __always_inline bool greet(const struct packet *p)
{
	__u32 zero = 0;
	__u64 *paid_until = bpf_map_lookup_elem(&greetings_paid, &zero);
	if (!paid_until || !spend(paid_until, p->coarse_now, GREETING_COST, GREETING_DEPTH))
		return false;
	struct sample s = {.at = bpf_ktime_get_ns(), .rate = FREE, .service = greeting_id, .flow = p->headers.flow};
	return bpf_ringbuf_output(&samples, &s, sizeof(s), 0) == 0;
}

// Returns which kind of senders a packet that arrives is from, and greets the sender if that is due.
__noinline int find_senders(struct packet *p)
{
	if (!p || p->frame != FRAME_IP || !p->verdict.in_site)
		return UNLISTED;
	if (!p->has_agent)
		return SILENT;
	__u64 now = p->coarse_now;
	struct address key = p->headers.flow.source; // on the stack, for the verifier
	struct peer *known = bpf_map_lookup_elem(&peer_states, &key);
	struct peer peer = {};
	if (known)
		peer = *known;

	bool is_due = !p->headers.flow.is_ack && now >= peer.greeted_at + GREET_EVERY;
	if (is_due && greet(p)) {
		bool is_new = now >= peer.greeted_at + 2 * GREET_EVERY;
		if (is_new)
			peer.heeds_until = MAX(peer.heeds_until, now + ANSWER_WITHIN);
		peer.greeted_at = now;
		bpf_map_update_elem(&peer_states, &key, &peer, BPF_ANY);
	}
	return now < peer.heeds_until ? HEEDING : SILENT;
}
