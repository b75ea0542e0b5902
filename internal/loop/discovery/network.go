package discovery

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

func comparePorts(a, b Port) int {
	return cmp.Or(cmp.Compare(a.DPID, b.DPID), cmp.Compare(a.Number, b.Number))
}

func emptyNetwork() api.Network {
	return api.Network{Switches: []api.NetworkSwitch{}, Links: []api.NetworkLink{}, Hosts: []api.NetworkHost{}}
}

// Step is a part of a discovery. Each is done on all switches before the next begins.
type Step uint32

// The steps.
const (
	Listen Step = iota
	Send
	Finish
)

// Findings is the speeds of the ports of some switches, and what those have seen.
type Findings struct {
	Speeds    map[uint64]map[uint32]units.Rate
	Sightings []Sighting
}

// Assemble returns the network of some switches, given with the speeds of their
// ports. Switches and hosts that the known topology has keep their names.
func Assemble(speeds map[uint64]map[uint32]units.Rate, sightings []Sighting, known *topology.Topology) api.Network {
	n, names := emptyNetwork(), map[uint64]string{}
	for _, s := range known.Switches {
		names[s.DPID] = s.Name
	}
	for _, dpid := range slices.Sorted(maps.Keys(speeds)) {
		names[dpid] = cmp.Or(names[dpid], fmt.Sprint("s", dpid))
		n.Switches = append(n.Switches, api.NetworkSwitch{Name: names[dpid], DPID: fmt.Sprintf("%#x", dpid)})
	}
	port := func(p Port) api.NetworkPort { return api.NetworkPort{Switch: names[p.DPID], Port: p.Number} }
	speed := func(p Port) units.Rate { return cmp.Or(speeds[p.DPID][p.Number], units.Unlimited) }

	slices.SortFunc(sightings, func(a, b Sighting) int {
		return cmp.Or(comparePorts(a.At, b.At), comparePorts(a.From, b.From), a.Address.Compare(b.Address))
	})
	linked := map[Port]bool{}
	for _, s := range sightings {
		if !s.Address.IsValid() && speeds[s.From.DPID] != nil && s.From.DPID != s.At.DPID && !linked[s.At] && !linked[s.From] {
			linked[s.At], linked[s.From] = true, true
			n.Links = append(n.Links, api.NetworkLink{From: port(s.At), To: port(s.From), Rate: endpoint.Finite(min(speed(s.At), speed(s.From)))})
		}
	}
	placed := map[netip.Addr]bool{}
	for _, s := range sightings {
		if !s.Address.IsValid() || linked[s.At] || placed[s.Address] {
			continue
		}
		if len(n.Hosts) == 0 || n.Hosts[len(n.Hosts)-1].NetworkPort != port(s.At) {
			n.Hosts = append(n.Hosts, api.NetworkHost{Name: hostName(s, known), NetworkPort: port(s.At), Rate: endpoint.Finite(speed(s.At))})
		}
		h := &n.Hosts[len(n.Hosts)-1]
		h.Addresses, placed[s.Address] = append(h.Addresses, netip.PrefixFrom(s.Address, 32)), true
	}
	return n
}

// hostName calls 10.0.0.1 "h1", as Mininet does, and 10.0.1.2 "h1-2".
func hostName(s Sighting, known *topology.Topology) string {
	for _, r := range known.Racks {
		for _, h := range r.Hosts {
			if r.Switch != nil && s.At == (Port{r.Switch.DPID, h.Port}) {
				return h.Name
			}
		}
	}
	return "h" + strings.ReplaceAll(strings.TrimPrefix(strings.TrimPrefix(s.Address.String(), "10.0.0."), "10.0."), ".", "-")
}

// Describe returns the network that a topology states.
func Describe(t *topology.Topology) api.Network {
	n := emptyNetwork()
	port := func(p topology.Port) api.NetworkPort { return api.NetworkPort{Switch: p.Switch.Name, Port: p.Number} }
	for _, s := range t.Switches {
		n.Switches = append(n.Switches, api.NetworkSwitch{Name: s.Name, DPID: fmt.Sprintf("%#x", s.DPID)})
	}
	for _, l := range t.Links {
		n.Links = append(n.Links, api.NetworkLink{From: port(l.From), To: port(l.To), Rate: endpoint.Finite(l.Rate)})
	}
	for _, r := range t.Racks {
		for _, h := range r.Hosts {
			host := api.NetworkHost{Name: h.Name, Rate: endpoint.Finite(h.Rate), Addresses: append([]netip.Prefix{}, h.Addresses...)}
			if r.Switch != nil {
				host.NetworkPort = port(topology.Port{Switch: r.Switch, Number: h.Port})
			}
			n.Hosts = append(n.Hosts, host)
		}
	}
	return n
}
