// Package wiring decides which interfaces, queues and bridges make up the lab
// of a topology, as commands for ip and tc. It does no I/O.
//
// All but the hosts lives in one namespace. A host's link is two veth pairs
// with the link's queue between them, which leaves the host's own qdisc free.
package wiring

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// HostInterface is the name of each host's one interface.
const HostInterface = "eth0"

// maxPort is the highest port number that Open vSwitch gives on request.
const maxPort = 0xfeff

// Plan is a lab's network. The commands are lines for the -batch option.
type Plan struct {
	IP, TC  []string            // in the switches' namespace
	Hosts   map[string][]string // for ip, in each host's namespace
	Bridges []*Bridge
	Queues  map[string]Queue // by interface

	namespace func(host string) string
	bridges   map[*topology.Switch]*Bridge
	named     int
}

// Bridge is an Open vSwitch bridge.
type Bridge struct {
	Name  string
	DPID  uint64
	Ports map[uint32]string // interfaces, by port number
}

// New plans a topology. namespace names the network namespace of a host.
func New(t *topology.Topology, namespace func(host string) string) (*Plan, error) {
	p := &Plan{Hosts: map[string][]string{}, Queues: map[string]Queue{}, namespace: namespace, bridges: map[*topology.Switch]*Bridge{}}
	for _, s := range t.Switches {
		p.bridges[s] = &Bridge{Name: s.Name, DPID: s.DPID, Ports: map[uint32]string{}}
		if len(s.Name) > len("123456789") || slices.Contains([]string{"lo", "all", "default"}, s.Name) {
			p.bridges[s].Name = p.name("s")
		}
		p.Bridges = append(p.Bridges, p.bridges[s])
	}
	for _, l := range t.Links {
		p.cable(p.port(l.From), p.port(l.To), l.Rate)
	}
	var loose []string // the ends of the uplinks of racks with no switch
	for _, r := range t.Racks {
		if r.Switch == nil {
			loose = append(loose, p.plainRack(r))
			continue
		}
		for _, h := range r.Hosts {
			p.host(h, p.port(topology.Port{Switch: r.Switch, Number: h.Port}))
		}
	}
	if islands := t.Islands(); len(islands)+len(loose) > 1 {
		for _, island := range islands {
			loose = append(loose, p.exit(island))
		}
		p.hub(loose)
	}
	for _, s := range t.Switches {
		for number := range p.bridges[s].Ports {
			if number > maxPort {
				return nil, fmt.Errorf("switch %s has port %d, and Open vSwitch has none above %d", s.Name, number, maxPort)
			}
		}
	}
	return p, nil
}

// name returns a new interface name. No switch's name starts like it.
func (p *Plan) name(kind string) string {
	p.named++
	return fmt.Sprintf("_%s%d", kind, p.named)
}

func (p *Plan) port(port topology.Port) string {
	b := p.bridges[port.Switch]
	b.Ports[port.Number] = fmt.Sprintf("%s+%d", b.Name, port.Number)
	return b.Ports[port.Number]
}

func (p *Plan) ip(format string, args ...any) { p.IP = append(p.IP, fmt.Sprintf(format, args...)) }
func (p *Plan) tc(format string, args ...any) { p.TC = append(p.TC, fmt.Sprintf(format, args...)) }

// cable joins two new interfaces, at a rate in each direction.
func (p *Plan) cable(a, b string, rate units.Rate) {
	p.ip("link add name %s type veth peer name %s", a, b)
	for _, end := range []string{a, b} {
		p.ip("link set dev %s up", end)
		if rate != units.Unlimited {
			q := queueFor(rate)
			p.tc("qdisc add dev %s root tbf rate %dbit burst %d limit %d", end, rate, q.Bucket, q.Limit)
			p.Queues[end] = q
		}
	}
}

// Queue is where packets wait for a link.
type Queue struct {
	Rate units.Rate
	// Bucket passes at once. It covers the lateness of a timer on a busy machine.
	Bucket units.Size
	// When more than Threshold waits, packets are marked CE; beyond Limit, they are dropped.
	Threshold, Limit units.Size
}

func queueFor(r units.Rate) Queue {
	return Queue{r, max(r.Over(4*time.Millisecond), 16*units.KB), max(r.Over(2*time.Millisecond), 16*units.KB), max(r.Over(20*time.Millisecond), 128*units.KB)}
}

func (p *Plan) host(h *topology.Host, port string) {
	near, far := p.name("w"), p.name("w")
	p.ip("link add name %s type veth peer name %s netns %s", near, HostInterface, p.namespace(h.Name))
	p.ip("link set dev %s up", near)
	p.cable(far, port, h.Rate)
	for _, pair := range [][2]string{{near, far}, {far, near}} {
		p.tc("qdisc add dev %s clsact", pair[0])
		p.tc("filter add dev %s ingress u32 match u32 0 0 action mirred egress redirect dev %s", pair[0], pair[1])
	}
	p.Hosts[h.Name] = hostCommands(h)
}

// Addresses returns one address for each of a host's prefixes.
func Addresses(h *topology.Host) []netip.Addr {
	addresses := make([]netip.Addr, len(h.Addresses))
	for i, prefix := range h.Addresses {
		addresses[i] = prefix.Addr()
		if !prefix.IsSingleIP() {
			addresses[i] = prefix.Addr().Next()
		}
	}
	return addresses
}

// hostCommands puts every address on the link, so that the lab needs no router.
func hostCommands(h *topology.Host) []string {
	commands := []string{"link set dev lo up", "link set dev " + HostInterface + " up", "route add default dev " + HostInterface}
	hasIPv6 := false
	for i, address := range Addresses(h) {
		flags := ""
		if prefix := h.Addresses[i]; !prefix.IsSingleIP() {
			commands = append(commands, fmt.Sprintf("route replace local %s dev lo", prefix))
		}
		if address.Is6() {
			hasIPv6, flags = true, " nodad"
		}
		commands = append(commands, fmt.Sprintf("address replace %s dev %s%s", address, HostInterface, flags))
	}
	if hasIPv6 {
		commands = append(commands, "route add ::/0 dev "+HostInterface)
	}
	return commands
}

// plainRack returns the far end of the rack's uplink.
func (p *Plan) plainRack(r *topology.Rack) string {
	ports, far := []string{p.name("u")}, p.name("u")
	p.cable(ports[0], far, r.Rate)
	for _, h := range r.Hosts {
		ports = append(ports, p.name("p"))
		p.host(h, ports[len(ports)-1])
	}
	p.hub(ports)
	return far
}

// exit adds a link out of a group of switches, at a spine if it has one, and returns its far end.
func (p *Plan) exit(island []*topology.Switch) string {
	port, rate := topology.Port{Switch: island[max(0, slices.IndexFunc(island, func(s *topology.Switch) bool { return s.Rack == nil }))]}, units.Unlimited
	if port.Switch.Rack != nil {
		rate = port.Switch.Rack.Rate
	}
	for port.Number = maxPort; p.bridges[port.Switch].Ports[port.Number] != ""; {
		port.Number--
	}
	far := p.name("u")
	p.cable(p.port(port), far, rate)
	return far
}

// hub joins interfaces with a Linux bridge, which knows nothing of Parley.
func (p *Plan) hub(ports []string) {
	bridge := p.name("b")
	p.ip("link add name %s up type bridge mcast_snooping 0", bridge)
	for _, port := range ports {
		p.ip("link set dev %s master %s", port, bridge)
	}
}
