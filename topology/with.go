package topology

import "slices"

// With returns a copy of the topology that also has some hosts that have joined. Of each, the
// Name, Port, rate and Addresses count, and the name of its Rack, which must exist. The caller
// makes sure that no name, port or address is used twice.
//
// The copy shares no switch, link, rack or host with t, and has the peak loads that the documents state.
func (t *Topology) With(joined []Host) *Topology {
	c := *t
	c.copyNetwork(t)
	c.hosts = make(map[string]*Host, len(t.hosts)+len(joined))
	for _, r := range t.Racks {
		for _, h := range r.Hosts {
			c.addCopy(*h)
		}
	}
	for _, h := range joined {
		h.Joined = true
		c.addCopy(h)
	}
	return &c
}

// copyNetwork gives t copies of the switches, links and racks of another topology. The racks have no hosts.
func (t *Topology) copyNetwork(from *Topology) {
	switches := map[*Switch]*Switch{}
	t.Switches = slices.Clone(from.Switches)
	for i, s := range from.Switches {
		t.Switches[i] = new(*s)
		switches[s] = t.Switches[i]
	}
	links := map[*Link]*Link{}
	t.Links = slices.Clone(from.Links)
	for i, l := range from.Links {
		link := new(*l)
		link.From.Switch = switches[l.From.Switch]
		link.To.Switch = switches[l.To.Switch]
		t.Links[i] = link
		links[l] = link
	}
	t.racks = map[string]*Rack{}
	t.Racks = slices.Clone(from.Racks)
	for i, r := range from.Racks {
		rack := new(*r)
		rack.Hosts = nil
		rack.PeakLoad = r.statedPeakLoad
		rack.Uplinks = slices.Clone(r.Uplinks)
		for j, l := range r.Uplinks {
			rack.Uplinks[j] = links[l]
		}
		rack.Switch = switches[r.Switch]
		if rack.Switch != nil {
			rack.Switch.Rack = rack
		}
		t.Racks[i] = rack
		t.racks[rack.Name] = rack
	}
}

// addCopy puts a host into t's rack of the same name as its own.
func (t *Topology) addCopy(h Host) {
	h.Rack = t.racks[h.Rack.Name]
	h.PeakLoad = h.Rack.statedPeakLoad
	h.Rack.Hosts = append(h.Rack.Hosts, &h)
	t.hosts[h.Name] = &h
}
