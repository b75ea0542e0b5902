package topology

import (
	"cmp"
	"maps"
	"slices"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/units"
)

// defaultPeakLoad leaves a tenth of each link unassigned, which keeps its queue short.
const defaultPeakLoad = 0.9

// Load merges the topology documents among docs. If it returns
// document.Problems, the Topology holds what could be understood, and is good
// only for checking other documents against.
func Load(docs []document.Document) (*Topology, error) {
	l := loader{
		Topology: &Topology{hosts: map[string]*Host{}, racks: map[string]*Rack{}},
		switches: map[string]*Switch{},
		claimed:  map[any]strict.Place{},
	}
	var roots []strict.Fields
	for _, doc := range document.OfKind(docs, document.Topology) {
		roots = append(roots, strict.Parse(doc.Text, doc.Start, &l.problems).Fields(
			"kind", "version", "name", "description", "mode", "peak_load", "forwarding", "fabric_rate", "tuning", "switches", "links", "racks"))
	}
	l.ObserveOnly = setting(roots, "mode", parseMode, false)
	l.peakLoad = setting(roots, "peak_load", parsePeakLoad, defaultPeakLoad)
	l.Forwarding = setting(roots, "forwarding", parseForwarding, Forwarding{})
	l.FabricRate = setting(roots, "fabric_rate", parseLimit, units.Unlimited)
	l.Tuning = readTuning(roots)

	// Racks and links may name a switch of any document, and a link must know the racks
	// at its ends. So each kind is read from all documents before the next kind.
	each := func(key string, add func(strict.Value)) {
		for _, root := range roots {
			for _, item := range root.Get(key).List() {
				add(item)
			}
		}
	}
	each("switches", l.addSwitch)
	each("racks", l.addRack)
	each("links", l.addLink)
	l.checkAddresses()
	l.checkSubnets()
	l.checkGateways()
	return l.Topology, l.problems.Err()
}

// loader builds a Topology, and holds what it needs to find conflicts between documents.
type loader struct {
	*Topology
	problems  strict.Problems
	switches  map[string]*Switch
	claimed   map[any]strict.Place
	addresses []address
	subnets   []subnet
	gateways  []gateway
}

// setting reads a site-wide key, on which the documents that state it must agree.
func setting[T comparable](roots []strict.Fields, key string, parse func(string) (T, error), fallback T) T {
	var first strict.Value
	result := fallback
	for _, root := range roots {
		v := root.Get(key)
		switch value, ok := strict.Scalar(v, parse); {
		case !ok:
		case !first.Present():
			first = v
			result = value
		case value != result:
			v.Refuse("%s differs from the one at %s; it holds for the whole site, so state it once", key, first.Place())
		}
	}
	return result
}

// These types are keys in loader.claimed. Each is a namespace whose values must be unique.
type (
	switchName string
	placeName  string // racks and hosts, which policies list together
	dpid       uint64
	torOfRack  *Switch
)

// claim reports whether thing was still free, and refuses v if it was not.
func (l *loader) claim(v strict.Value, thing any, format string, args ...any) bool {
	if first, taken := l.claimed[thing]; taken {
		v.Refuse(format+" is already used at %s", append(args, first)...)
		return false
	}
	l.claimed[thing] = v.Place()
	return true
}

func (l *loader) claimPort(v strict.Value, p Port) {
	l.claim(v, p, "port %v", p)
}

// claimName reads the name of a rack or a host, and reports whether it is valid and was still free.
func (l *loader) claimName(f strict.Fields) (string, bool) {
	v := f.Require("name")
	name, ok := strict.Scalar(v, strict.Name)
	return name, ok && l.claim(v, placeName(name), "the rack or host name %q", name)
}

func (l *loader) findSwitch(v strict.Value, name string) *Switch {
	s := l.switches[name]
	if s == nil {
		v.Refuse("unknown switch %q%s", name, strict.Suggest(name, slices.Collect(maps.Keys(l.switches))))
	}
	return s
}

func (l *loader) addSwitch(v strict.Value) {
	f := v.Fields("name", "dpid", "description")
	id, ok := strict.Scalar(f.Require("dpid"), parseDPID)
	if ok {
		l.claim(f.Get("dpid"), dpid(id), "dpid %#x", id)
	}
	name, ok := strict.Scalar(f.Require("name"), strict.Name)
	if ok && l.claim(f.Get("name"), switchName(name), "the switch name %q", name) {
		l.switches[name] = &Switch{Name: name, DPID: id}
		l.Switches = append(l.Switches, l.switches[name])
	}
}

func (l *loader) addRack(v strict.Value) {
	f := v.Fields("name", "description", "switch", "rate", "peak_load", "subnets", "hosts")
	load, _ := strict.Scalar(f.Get("peak_load"), parsePeakLoad)
	rack := &Rack{PeakLoad: cmp.Or(load, l.peakLoad)}
	rack.Rate, rack.asymmetric = split(readRates(f.Get("rate"), strict.Fields.Get, parseLimit))
	rack.statedPeakLoad = rack.PeakLoad
	var ok bool
	rack.Name, ok = l.claimName(f)
	if ok {
		l.Racks = append(l.Racks, rack)
		l.racks[rack.Name] = rack
	}
	tor := f.Get("switch")
	if name, ok := strict.Scalar(tor, strict.Name); ok {
		l.attachSwitch(tor, name, rack)
	}
	for _, item := range f.Get("subnets").List() {
		l.addSubnet(item, rack)
	}
	for _, host := range f.Get("hosts").List() {
		l.addHost(host, rack, tor.Present())
	}
}

// attachSwitch makes the named switch the top-of-rack switch of rack, unless it has a rack already.
func (l *loader) attachSwitch(v strict.Value, name string, rack *Rack) {
	tor := l.findSwitch(v, name)
	if tor == nil {
		return
	}
	if l.claim(v, torOfRack(tor), "a switch serves one rack, and %q", name) {
		rack.Switch = tor
		tor.Rack = rack
	}
}

func (l *loader) addHost(v strict.Value, rack *Rack, needsPort bool) {
	f := v.Fields("name", "description", "port", "rate", "addresses", "gateway")
	host := &Host{Rack: rack, PeakLoad: rack.PeakLoad}
	host.Rate, host.asymmetric = split(readRates(f.Require("rate"), strict.Fields.Require, parseLineRate))
	var ok bool
	host.Name, ok = l.claimName(f)
	if ok {
		rack.Hosts = append(rack.Hosts, host)
		l.hosts[host.Name] = host
	}
	host.Gateway, _ = strict.Scalar(f.Get("gateway"), strict.Bool)
	if host.Gateway {
		l.gateways = append(l.gateways, gateway{host, f.Get("gateway")})
	}
	if needsPort {
		f.Require("port")
	}
	if port, ok := strict.Scalar(f.Get("port"), parsePortNumber); ok && rack.Switch != nil {
		host.Port = port
		l.claimPort(f.Get("port"), Port{rack.Switch, port})
	}
	for _, item := range f.Get("addresses").List() {
		if prefix, ok := strict.Scalar(item, strict.Prefix); ok {
			host.Addresses = append(host.Addresses, prefix)
			l.addresses = append(l.addresses, address{prefix, host, item})
		}
	}
}

func (l *loader) addLink(v strict.Value) {
	f := v.Fields("from", "to", "rate", "description")
	rate, _ := strict.Scalar(f.Get("rate"), parseLineRate)
	link := &Link{From: l.linkEnd(f.Require("from")), To: l.linkEnd(f.Require("to")), Rate: cmp.Or(rate, units.Unlimited)}
	switch from, to := link.From.Switch, link.To.Switch; {
	case from == nil || to == nil:
	case from == to:
		v.Refuse("the link joins %s to itself", from.Name)
	default:
		l.Links = append(l.Links, link)
		for _, rack := range []*Rack{from.Rack, to.Rack} {
			if rack != nil {
				rack.Uplinks = append(rack.Uplinks, link)
			}
		}
	}
}

// linkEnd returns a Port with no Switch if v is absent or refused.
func (l *loader) linkEnd(v strict.Value) Port {
	end, ok := strict.Scalar(v, parseLinkEnd)
	if !ok {
		return Port{}
	}
	port := Port{Switch: l.findSwitch(v, end.name), Number: end.number}
	if port.Switch != nil {
		l.claimPort(v, port)
	}
	return port
}
