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

// emptyNetwork returns a network whose lists are empty in JSON, not null.
func emptyNetwork() api.Network {
	return api.Network{Switches: []api.NetworkSwitch{}, Links: []api.NetworkLink{}, Hosts: []api.NetworkHost{}}
}

// Step is a part of a discovery. Each is done on all switches before the next begins.
type Step uint32

// The steps.
const (
	Listen Step = iota // add the flows that catch probes and answers
	Send               // send the probes
	Finish             // remove the flows, and return the findings
)

// Findings is what a discovery has learned from some switches.
type Findings struct {
	Speeds    map[uint64]map[uint32]units.Rate // by dpid and port
	Sightings []Sighting
}

// Assemble returns the network of some switches, given with the speeds of their
// ports. Switches and hosts that the known topology has keep their names.
func Assemble(speeds map[uint64]map[uint32]units.Rate, sightings []Sighting, known *topology.Topology) api.Network {
	a := assembly{network: emptyNetwork(), speeds: speeds, known: known, names: map[uint64]string{}, linked: map[Port]bool{}}
	// Sorting makes the result repeatable, and puts the addresses of one port side by side.
	slices.SortFunc(sightings, func(x, y Sighting) int {
		return cmp.Or(comparePorts(x.At, y.At), comparePorts(x.From, y.From), x.Address.Compare(y.Address))
	})
	a.addSwitches()
	a.addLinks(sightings)
	a.addHosts(sightings)
	return a.network
}

// An assembly is a network that is being put together: switches first, then links, then hosts.
type assembly struct {
	network api.Network
	speeds  map[uint64]map[uint32]units.Rate
	known   *topology.Topology
	names   map[uint64]string // of switches, by dpid
	linked  map[Port]bool     // the ports that lead to another switch
}

func (a *assembly) port(p Port) api.NetworkPort {
	return api.NetworkPort{Switch: a.names[p.DPID], Port: p.Number}
}

func (a *assembly) speed(p Port) units.Rate {
	return cmp.Or(a.speeds[p.DPID][p.Number], units.Unlimited)
}

func (a *assembly) addSwitches() {
	for _, s := range a.known.Switches {
		a.names[s.DPID] = s.Name
	}
	for _, dpid := range slices.Sorted(maps.Keys(a.speeds)) {
		a.names[dpid] = cmp.Or(a.names[dpid], fmt.Sprint("s", dpid))
		a.network.Switches = append(a.network.Switches, api.NetworkSwitch{Name: a.names[dpid], DPID: fmt.Sprintf("%#x", dpid)})
	}
}

// addLinks adds each link once, though both of its ends may have seen it.
func (a *assembly) addLinks(sightings []Sighting) {
	for _, s := range sightings {
		fromOtherSwitch := !s.Address.IsValid() && a.speeds[s.From.DPID] != nil && s.From.DPID != s.At.DPID
		if !fromOtherSwitch || a.linked[s.At] || a.linked[s.From] {
			continue
		}
		a.linked[s.At], a.linked[s.From] = true, true
		rate := min(a.speed(s.At), a.speed(s.From))
		a.network.Links = append(a.network.Links, api.NetworkLink{From: a.port(s.At), To: a.port(s.From), Rate: endpoint.Finite(rate)})
	}
}

// addHosts makes one host of all addresses that answered at a port with no link. An address seen at several ports goes to the first.
func (a *assembly) addHosts(sightings []Sighting) {
	hosts := a.network.Hosts
	placed := map[netip.Addr]bool{}
	for _, s := range sightings {
		if !s.Address.IsValid() || a.linked[s.At] || placed[s.Address] {
			continue
		}
		placed[s.Address] = true
		port := a.port(s.At)
		if len(hosts) == 0 || hosts[len(hosts)-1].NetworkPort != port {
			hosts = append(hosts, api.NetworkHost{Name: hostName(s, a.known), NetworkPort: port, Rate: endpoint.Finite(a.speed(s.At))})
		}
		host := &hosts[len(hosts)-1]
		host.Addresses = append(host.Addresses, netip.PrefixFrom(s.Address, 8*ipv4Size))
	}
	a.network.Hosts = hosts
}

// hostName returns the name of the known host at that port. It names a new host after
// its address: 10.0.0.1 is "h1", as in Mininet, and 10.0.1.2 is "h1-2".
func hostName(s Sighting, known *topology.Topology) string {
	for _, r := range known.Racks {
		for _, h := range r.Hosts {
			if r.Switch != nil && s.At == (Port{r.Switch.DPID, h.Port}) {
				return h.Name
			}
		}
	}
	short := strings.TrimPrefix(s.Address.String(), "10.0.0.")
	short = strings.TrimPrefix(short, "10.0.")
	return "h" + strings.ReplaceAll(short, ".", "-")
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
			host.RateByDirection = endpoint.ByDirection(h.Rates())
			if r.Switch != nil {
				host.NetworkPort = port(topology.Port{Switch: r.Switch, Number: h.Port})
			}
			n.Hosts = append(n.Hosts, host)
		}
	}
	return n
}
