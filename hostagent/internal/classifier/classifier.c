//go:build ignore

// Picks the HTB class of each packet that leaves an interface.

#include "rules.h"

#include <linux/pkt_cls.h>

// Set by the loader.
volatile const __u32 control_class;
volatile const __u32 neighbor_class;

// The classes of one rule. 0 drops the packet.
struct classes {
	__u32 cross_rack, in_rack;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct classes);
} rule_classes SEC(".maps");

// TC_ACT_UNSPEC lets the interface's other filters run too.
SEC("tc")
int parley_egress(struct __sk_buff *skb)
{
	// Setting such a priority on a socket takes a capability, and it is
	// cleared when a packet comes in from another namespace.
	if (skb->priority == control_class)
		return TC_ACT_UNSPEC;

	struct headers h = {};
	struct verdict v = {.rule = last_rule};
	switch (read_headers(skb, &h)) {
	case FRAME_NEIGHBOR:
		skb->priority = neighbor_class;
		return TC_ACT_UNSPEC;
	case FRAME_IP:
		find_rule(&h, &v);
	case FRAME_OTHER:
		break;
	}

	const struct classes *classes = bpf_map_lookup_elem(&rule_classes, &v.rule);
	if (!classes)
		return TC_ACT_UNSPEC;
	__u32 class = v.in_rack ? classes->in_rack : classes->cross_rack;
	if (!class)
		return TC_ACT_SHOT;
	skb->priority = class;
	return TC_ACT_UNSPEC;
}
