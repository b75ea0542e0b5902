// Package nic knows how a host's network devices are stacked.
//
// An agent must be on the device that all traffic to the network passes. That is often not
// the one with the host's address: a bridge misses what its guests send, a VLAN misses the
// other VLANs, and a bond's member loses the traffic at a failover. Choose finds the right
// device, Bond tells what a bond can still carry, and Router finds the way for feedback to
// leave by that device.
//
// Only Host and Router talk to the kernel. The rest decides from a list of Links.
package nic

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Link is a network device.
type Link struct {
	Index int
	Name  string
	Kind  string // as netlink names it; "device" for a NIC
	// Master is the index of the bridge, bond or VRF that it belongs to, or 0.
	Master int
	// IsMember means that its master stands for it, as a bond does, or the
	// synthetic NIC of a virtual machine that also has a virtual function.
	IsMember bool
	// Lower is the index of the device under a VLAN or the like, or 0 if that is in another namespace.
	Lower int
}

// Links is all the devices of a network namespace.
type Links []Link

// stackedKinds send through a lower device, and leave the packets' headers readable there.
var stackedKinds = []string{"vlan", "macvlan", "macvtap", "ipvlan", "ipvtap"}

// uplinkKinds lead out of the machine. The other ports of a bridge lead to its guests.
var uplinkKinds = []string{"device", "bond", "team"}

// Choice is the device to shape.
type Choice struct {
	Name string
	// Passed names the devices that were passed over on the way to it, and Reasons tells why.
	Passed, Reasons []string
}

// Choose returns the device that carries all the traffic of the named one.
func (links Links) Choose(name string) (Choice, error) {
	i := slices.IndexFunc(links, func(l Link) bool { return l.Name == name })
	if i < 0 {
		return Choice{}, fmt.Errorf("there is no interface %q", name)
	}
	return links.chooseFrom(links[i])
}

// ChooseDefault returns the device that carries the default route, given the indexes of its next hops' devices.
func (links Links) ChooseDefault(nextHops []int) (Choice, error) {
	var choices []Choice
	var names []string
	for _, index := range nextHops {
		choice, err := links.chooseFrom(links.at(index))
		if err != nil {
			return Choice{}, fmt.Errorf("the default route: %w", err)
		}
		if !slices.Contains(names, choice.Name) {
			choices = append(choices, choice)
			names = append(names, choice.Name)
		}
	}
	switch len(choices) {
	case 0:
		return Choice{}, errors.New("there is no default route to tell which interface to shape; name it with --interface")
	case 1:
		return choices[0], nil
	}
	return Choice{}, fmt.Errorf("the default route leaves by %s, and an agent shapes one interface; name it with --interface", strings.Join(names, " and "))
}

func (links Links) chooseFrom(l Link) (Choice, error) {
	var choice Choice
	for {
		next, reason, err := links.step(l)
		if err != nil {
			return Choice{}, err
		}
		if next == l {
			choice.Name = l.Name
			return choice, nil
		}
		choice.Passed = append(choice.Passed, l.Name)
		choice.Reasons = append(choice.Reasons, reason)
		if slices.Contains(choice.Passed, next.Name) { // a bond of VLANs would lead back down
			return Choice{}, fmt.Errorf("%s; name the one to shape with --interface, and add --exact-interface", strings.Join(choice.Reasons, ", and "))
		}
		l = next
	}
}

// step returns the next device on the way from l to the right one, or l if that is it.
func (links Links) step(l Link) (next Link, reason string, err error) {
	switch {
	case l.IsMember && l.Master != 0:
		next = links.at(l.Master)
		return next, fmt.Sprintf("%s is a member of %s", l.Name, next.Name), nil
	case l.Lower != 0:
		next = links.at(l.Lower)
		return next, fmt.Sprintf("%s is a %s on %s", l.Name, l.Kind, next.Name), nil
	case l.Kind == "bridge":
		return links.uplinkOf(l, "a bridge", l.Index)
	case l.Kind == "vrf":
		return links.uplinkOf(l, "a VRF", l.Index)
	case l.Kind == "openvswitch":
		return links.uplinkOf(l, "an internal port of Open vSwitch", links.ovsDatapath())
	}
	return l, "", nil
}

// uplinkOf returns the one port of a master that leads out of the machine.
func (links Links) uplinkOf(l Link, what string, master int) (Link, string, error) {
	var ports, uplinks []Link
	for _, port := range links {
		if master == 0 || port.Master != master {
			continue
		}
		ports = append(ports, port)
		if slices.Contains(uplinkKinds, links.lowest(port).Kind) {
			uplinks = append(uplinks, port)
		}
	}
	if len(uplinks) == 1 {
		return uplinks[0], fmt.Sprintf("%s is %s whose uplink is %s", l.Name, what, uplinks[0].Name), nil
	}
	if len(uplinks) > 1 {
		ports = uplinks
	}
	return l, "", fmt.Errorf("%s is %s, where an agent would miss what is forwarded; name the port that leads to the network with --interface (%s)", l.Name, what, describePorts(ports))
}

func describePorts(ports []Link) string {
	const most = 8
	var names []string
	for _, port := range ports[:min(len(ports), most)] {
		names = append(names, port.Name)
	}
	if len(ports) > most {
		names = append(names, fmt.Sprintf("and %d more", len(ports)-most))
	}
	if len(names) == 0 {
		return "it has none"
	}
	return "it has " + strings.Join(names, ", ")
}

// ovsDatapath returns the index of the device that all ports of the kernel's Open vSwitch have as their master, or 0.
func (links Links) ovsDatapath() int {
	for _, l := range links {
		if l.Kind == "openvswitch" && l.Name == "ovs-system" {
			return l.Index
		}
	}
	return 0
}

func (links Links) lowest(l Link) Link {
	for l.Lower != 0 {
		l = links.at(l.Lower)
	}
	return l
}

// at returns the zero Link if there is none with that index.
func (links Links) at(index int) Link {
	for _, l := range links {
		if l.Index == index {
			return l
		}
	}
	return Link{}
}

// stackOn returns the indexes of the named device, and of all that send through it.
func (links Links) stackOn(name string) map[int]bool {
	stack, ovs := map[int]bool{}, links.ovsDatapath()
	var pending []Link
	for _, l := range links {
		if l.Name == name {
			pending = append(pending, l)
		}
	}
	for len(pending) > 0 {
		below := pending[0]
		pending = pending[1:]
		if stack[below.Index] {
			continue
		}
		stack[below.Index] = true
		for _, l := range links {
			isInternalPort := below.Index == ovs && l.Kind == "openvswitch"
			if l.Index == below.Master || l.Lower == below.Index || isInternalPort {
				pending = append(pending, l)
			}
		}
	}
	return stack
}
