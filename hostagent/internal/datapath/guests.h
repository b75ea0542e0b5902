// The programs that see a packet as its application does. They know no policy, and let every packet go on.

#pragma once

#include "identity.h"

#include <linux/pkt_cls.h>

static __always_inline int note_departure(struct __sk_buff *skb)
{
	struct headers h = {};
	if (read_headers(skb, &h) != FRAME_IP)
		return TC_ACT_UNSPEC;
	make_key(&h.flow);
	// The stamp depends on the packet alone, so the agents of a host's two interfaces write the same.
	struct owner owner = owner_of(skb);
	__u32 stamp = stamp_for(hash_flow(&h.flow, owner.cgroup));
	__u64 known = nearest_known_cgroup(skb, owner.cgroup);
	struct departure *d = departure_at(stamp);
	if (!d)
		return TC_ACT_UNSPEC;
	*d = (struct departure){{h.flow, owner}, stamp, known != owner.cgroup};
	d->identity.owner.cgroup = known;
	skb->tc_index = stamp;
	return TC_ACT_UNSPEC;
}

// Runs on the device by which a guest's packets enter the host. They still have their socket there, and have passed no NAT.
// A stamp that comes with a socket is the guest's own work. Without one, this may be another agent's interface.
SEC("tc")
int from_guest(struct __sk_buff *skb)
{
	if (skb->tc_index & ARRIVAL_STAMP && !skb->sk)
		return TC_ACT_UNSPEC;
	skb->tc_index = 0;
	return note_departure(skb);
}

// Runs on a bridge, for the ports that lack from_guest. It may see less: br_netfilter has had the packet, and can have dropped its socket.
SEC("tc")
int from_bridge(struct __sk_buff *skb)
{
	bool has_crossed_interface = skb->tc_index & ARRIVAL_STAMP; // which is a port too
	if (has_crossed_interface || departure_of(skb))
		return TC_ACT_UNSPEC;
	return note_departure(skb);
}

// Sets key to the flow that a stamped packet arrived as, and m to the flow that it is now. It returns the packet's arrival, or NULL if it cannot.
static __always_inline struct arrival *read_delivery(struct __sk_buff *skb, __u32 first_type, struct flow *key, struct known_flow *m)
{
	__u32 stamp = skb->tc_index;
	struct arrival *a = arrival_at(stamp);
	struct headers h = {};
	if (!a || a->stamp != stamp || read_headers_at(skb, &h, 0, first_type) != FRAME_IP)
		return 0;
	*key = a->key;
	m->identity.flow = h.flow;
	make_key(&m->identity.flow);
	m->confirmed = bpf_ktime_get_coarse_ns();
	// Another flow may have got the same stamp meanwhile.
	bool is_same_flow = key->transport.protocol == h.flow.transport.protocol && key->transport.source_port == h.flow.transport.source_port;
	return is_same_flow ? a : 0;
}

static __always_inline void remember(struct flow *key, const struct known_flow *m, bool may_listen)
{
	bpf_map_update_elem(&identities, key, m, BPF_ANY);
	if (may_listen && key->transport.destination_port) {
		forget_source(key);
		bpf_map_update_elem(&identities, key, m, BPF_ANY);
	}
}

// Runs where packets leave the host for a guest, after NAT. That guest may be a VM, whose sockets the host never sees.
SEC("tc")
int to_guest(struct __sk_buff *skb)
{
	if (!(skb->tc_index & ARRIVAL_STAMP))
		return TC_ACT_UNSPEC;
	struct flow key;
	struct known_flow m = {.identity.owner = {.user = UNKNOWN_USER, .mark = skb->mark}};
	struct arrival *a = read_delivery(skb, bpf_htons(ETH_P_TEB), &key, &m);
	if (!a)
		return TC_ACT_UNSPEC;
	a->mark = skb->mark;
	a->is_for_guest = true;
	const struct known_flow *known = bpf_map_lookup_elem(&identities, &key);
	if (known && are_equal(&known->identity.flow, &m.identity.flow)) {
		if (known->identity.owner.cgroup)
			return TC_ACT_UNSPEC; // to_socket knows more
		m.identity.owner.mark = m.identity.owner.mark ?: known->identity.owner.mark;
	}
	// The first packet of a flow to a container must not replace what is known of its listener.
	struct flow listener = key;
	forget_source(&listener);
	const struct known_flow *listening = bpf_map_lookup_elem(&identities, &listener);
	bool has_socket = is_recent(listening, m.confirmed, FORGET_AFTER) && listening->identity.owner.cgroup;
	m.confirmed = confirmed_at(m.confirmed, true); // to_socket may be about to tell the owner
	if (!has_socket)
		remember(&key, &m, true);
	return TC_ACT_UNSPEC;
}

// Runs for each packet that any socket of the machine receives, in whichever network namespace.
SEC("cgroup_skb/ingress")
int to_socket(struct __sk_buff *skb)
{
	const int pass = 1;
	if (!(skb->tc_index & ARRIVAL_STAMP))
		return pass;
	struct flow key;
	struct known_flow m = {.identity.owner = owner_of(skb)};
	struct bpf_sock *socket = skb->sk;
	socket = socket ? bpf_sk_fullsock(socket) : 0;
	// A raw socket gets a copy of other sockets' packets, and must not claim their flows.
	const __u32 raw = 3;
	if (!socket || socket->type == raw)
		return pass;
	bool may_listen = socket->state != BPF_TCP_ESTABLISHED;
	struct owner *owner = &m.identity.owner;
	owner->mark = owner->mark ?: socket->mark;
	const struct arrival *a = read_delivery(skb, skb->protocol, &key, &m);
	if (!a)
		return pass;
	if (a->is_for_guest)
		owner->mark = a->mark; // a guest can set marks of its own

	__u64 known = nearest_known_cgroup(skb, owner->cgroup);
	m.confirmed = confirmed_at(m.confirmed, known != owner->cgroup);
	owner->cgroup = known;
	// A firewall may mark just what the flow sends.
	const struct known_flow *before = bpf_map_lookup_elem(&identities, &key);
	if (before && !owner->mark)
		owner->mark = before->identity.owner.mark;
	remember(&key, &m, may_listen);
	return pass;
}
