package policy

import (
	"slices"

	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/topology"
)

// selector is a "hosts" list.
type selector struct {
	hosts []*topology.Host
	racks []*topology.Rack
	at    strict.Place
}

// An override replaces terms of a service's shares on some hosts or racks.
type override struct {
	hosts *selector
	terms scopedTerms
}

func (r *treeReader) readOverride(v strict.Value) override {
	f := v.Fields("hosts", "machine", "rack", "each_peer", "fabric")
	o := override{hosts: r.readSelector(f.Require("hosts")), terms: readScopes(f)}
	if fabric := f.Get("fabric"); fabric.Present() {
		fabric.Refuse("a fabric share holds for the whole site and cannot be overridden")
	}
	if rack := f.Get("rack"); rack.Present() && len(o.hosts.hosts) > 0 {
		h := o.hosts.hosts[0]
		rack.Refuse("a rack share is overridden for whole racks, but %s is a host; name its rack, %s", h.Name, h.Rack.Name)
	}
	return o
}

func (r *treeReader) readSelector(v strict.Value) *selector {
	sel := &selector{at: v.Place()}
	r.selectors = append(r.selectors, sel)
	items := v.List()
	if v.Present() && len(items) == 0 {
		v.Refuse("hosts is empty; list racks or hosts, or leave it out")
	}
	for _, item := range items {
		name, ok := strict.Scalar(item, strict.Name)
		switch host, rack := r.Topology.Host(name), r.Topology.Rack(name); {
		case host != nil:
			sel.hosts = append(sel.hosts, host)
		case rack != nil:
			sel.racks = append(sel.racks, rack)
		case r.Topology.Alone: // the name is that of some other place
		case ok && len(r.Topology.Racks) > 0:
			item.Refuse("unknown rack or host %q%s", name, adviseOnPlace(name, r.Topology))
		}
	}
	return sel
}

// adviseOnPlace returns the end of the message about an unknown rack or host.
func adviseOnPlace(name string, t *topology.Topology) string {
	advice := strict.Suggest(name, placeNames(t))
	if slices.ContainsFunc(t.Racks, func(r *topology.Rack) bool { return len(r.Subnets) > 0 }) {
		advice = " (for a host that joins by itself, name its rack, or list it in a topology)" + advice
	}
	return advice
}

func placeNames(t *topology.Topology) (names []string) {
	for _, rack := range t.Racks {
		names = append(names, rack.Name)
		for _, host := range rack.Hosts {
			names = append(names, host.Name)
		}
	}
	return names
}
