package policy

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

const (
	defaultName = "default"
	maxDepth    = 16
)

// selector is a "hosts" list.
type selector struct {
	hosts []*topology.Host
	racks []*topology.Rack
}

type override struct {
	hosts *selector
	terms scopedTerms
}

// An origin is what a service takes from its document.
type origin struct {
	doc     document.ID
	order   int // the rank of its name
	expires time.Time
}

// treeReader builds the tree of services from the documents.
type treeReader struct {
	*Policy
	selectors []*selector
	order     map[*Service]int // the rank of its document's name
}

// readServices fills in the tree, and returns every "hosts" list in it.
func (p *Policy) readServices(docs []document.Document, problems *strict.Problems) []*selector {
	p.root, p.byPath = &Service{}, map[string]*Service{}
	r := treeReader{Policy: p, order: map[*Service]int{}}

	type graft struct {
		strict.Fields
		parent string
		origin
	}
	var grafts []graft
	for i, doc := range docs {
		f := strict.Parse(doc.Text, doc.Start, problems).Fields("kind", "version", "name", "description", "parent", "expires", "services")
		parent, _ := strict.Scalar(f.Get("parent"), strict.Text)
		expires, expiring := strict.Scalar(f.NotNull("expires", "leave it out to mean never"), parseExpiry)
		if expiring {
			p.Reservations = append(p.Reservations, Reservation{doc.ID, expires, f.Get("expires").Place()})
		}
		grafts = append(grafts, graft{f, strings.Trim(parent, "/"), origin{doc.ID, i, expires}})
	}
	slices.SortStableFunc(p.Reservations, func(a, b Reservation) int { return a.Expires.Compare(b.Expires) })
	// Only a document with a shorter parent can define another's parent.
	slices.SortStableFunc(grafts, func(a, b graft) int { return cmp.Compare(len(a.parent), len(b.parent)) })
	for _, g := range grafts {
		parent := p.root
		if g.parent != "" {
			parent = r.findParent(g.Get("parent"), g.parent)
		}
		if end := parent.expires; !end.IsZero() && (g.expires.IsZero() || g.expires.After(end)) {
			g.Get("parent").Refuse("%s expires at %s; a document under it must expire by then too", parent.Path, end.Format(time.RFC3339))
		}
		for _, item := range g.Get("services").List() {
			r.addService(item, parent, g.origin)
		}
	}
	r.finish(p.root)
	return r.selectors
}

// findParent returns a detached service if there is no such path, so that the
// rest of the document is still checked.
func (r *treeReader) findParent(v strict.Value, path string) *Service {
	if s := r.byPath[path]; s != nil {
		return s
	}
	v.Refuse("unknown parent service %q%s", path, cmp.Or(strict.Suggest(path, slices.Collect(maps.Keys(r.byPath))),
		"; this document needs the one that defines it"))
	return &Service{Path: path}
}

func (r *treeReader) addService(v strict.Value, parent *Service, from origin) {
	f := v.Fields("name", "description", "match", "hosts", "machine", "rack", "fabric", "burst", "meter_interval", "latency", "overrides", "services")
	name, named := strict.Scalar(f.Require("name"), strict.Name)
	s := r.newService(parent, name, v.Place())
	r.order[s], s.doc, s.expires = from.order, from.doc, from.expires
	switch other := r.byPath[s.Path]; {
	case !named:
	case other != nil:
		v.Refuse("service %s is already defined at %s; if that document was renamed, delete the old one, and to add services under it, use \"parent: %[1]s\"", s.Path, other.at)
	case strings.Count(s.Path, "/") >= maxDepth:
		v.Refuse("service %s is nested deeper than %d levels", s.Path, maxDepth)
		return
	default:
		r.attach(parent, s)
	}

	s.terms, s.objective = readScopes(f), readObjective(f.Get("latency"))
	s.Description, _ = strict.Scalar(f.Get("description"), strict.Text)
	s.Burst, _ = strict.Scalar(f.Get("burst"), units.ParseSize)
	s.MeterInterval, _ = strict.Scalar(f.Get("meter_interval"), strict.MeterInterval)
	for _, rule := range f.Get("match").List() {
		matches := readRule(rule)
		s.match, s.rules, s.hasMatch = append(s.match, matches...), append(s.rules, statedRule{rule.Place(), matches}), true
	}
	if hosts := f.NotNull("hosts", "leave it out to mean everywhere"); hosts.Present() && name == defaultName {
		hosts.Refuse("%s takes the unmatched traffic of every host; to give some hosts another share, use overrides", s.Path)
	} else if hosts.Present() {
		s.hosts = r.readSelector(hosts)
	}
	for _, item := range f.Get("overrides").List() {
		s.overrides = append(s.overrides, r.readOverride(item))
	}
	for _, item := range f.Get("services").List() {
		r.addService(item, s, from)
	}
}

func (r *treeReader) newService(parent *Service, name string, at strict.Place) *Service {
	if parent == r.root {
		return &Service{Path: name, name: name, at: at}
	}
	return &Service{Path: parent.Path + "/" + name, Parent: parent, name: name, at: at}
}

func (r *treeReader) attach(parent, s *Service) {
	parent.Children, r.byPath[s.Path] = append(parent.Children, s), s
}

func (r *treeReader) readOverride(v strict.Value) override {
	f := v.Fields("hosts", "machine", "rack", "fabric")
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
	sel := &selector{}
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
		case ok && len(r.Topology.Racks) > 0:
			item.Refuse("unknown rack or host %q%s", name, strict.Suggest(name, placeNames(r.Topology)))
		}
	}
	return sel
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

// finish orders the children of a parent, adds its default, and lists them.
func (r *treeReader) finish(parent *Service) {
	slices.SortStableFunc(parent.Children, func(a, b *Service) int { return cmp.Compare(r.order[a], r.order[b]) })
	if fallback := r.newService(parent, defaultName, parent.at); r.byPath[fallback.Path] == nil {
		r.attach(parent, fallback)
	}
	for _, s := range parent.Children {
		s.Index, s.Burst = len(r.Services), cmp.Or(s.Burst, parent.Burst)
		s.MeterInterval = cmp.Or(s.MeterInterval, parent.MeterInterval)
		r.Services = append(r.Services, s)
		if !s.IsLeaf() {
			r.finish(s)
		}
	}
}
