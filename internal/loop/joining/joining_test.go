package joining

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/testkit/seeded"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// Racks a and b share 10.9.0.0/24, and rack s has a switch.
const documents = `{kind: topology, version: 1,
  switches: [{name: tor, dpid: 1}, {name: spine, dpid: 2}], links: {from: "tor:51", to: "spine:1"},
  racks: [
    {name: a, subnets: [10.0.1.0/24, 10.9.0.0/24], hosts: [{name: listed, rate: 10Gbit, addresses: [10.0.1.1, 10.0.1.128/25]}%s]},
    {name: b, subnets: [10.0.2.0/24, 10.9.0.0/24]},
    {name: s, switch: tor, subnets: 10.0.3.0/24, hosts: {name: wired, port: 1, rate: 10Gbit}},
    {name: closed}]}
---
{kind: policy, version: 1, services: {name: db, match: {port: 1}, machine: {min: %s}}}`

func load(moreHosts, guarantee string) *policy.Policy {
	p, _, err := policy.Check(document.File{Name: "site", Data: fmt.Appendf(nil, documents, moreHosts, guarantee)})
	if err != nil {
		panic(err)
	}
	return p
}

func claim(name, rack string, addresses ...string) Claim {
	c := Claim{Name: name, Rack: rack, Rate: units.Gbit, Machine: "machine of " + name}
	for _, a := range addresses {
		c.Addresses = append(c.Addresses, netip.MustParseAddr(a))
	}
	return c
}

// A world plays the controller and etcd.
type world struct {
	*Site
	documents *policy.Policy
	absent    map[string]bool
	clock     int64
}

func newWorld() *world {
	w := &world{documents: load("", "500Mbit"), absent: map[string]bool{}}
	w.Site = Resolve(w.documents, map[string]Record{})
	return w
}

func (w *world) isPresent(host string) bool { return !w.absent[host] }

// join judges a claim, at a port if a switch is asked, and stores what is granted. It returns the refusal, or else what is denied.
func (w *world) join(c Claim, port uint32) string {
	v, err := w.Judge(c, w.isPresent)
	if err == nil && v.AskSwitch != nil {
		err = w.SetPort(v.Record, SwitchPort{v.AskSwitch.DPID, port, c.Link}, w.isPresent)
	}
	if err != nil {
		return err.Error()
	}
	if v.Record == nil {
		return ""
	}
	if stored := w.Records[c.Name]; !v.Record.IsStoredAs(stored) {
		w.clock++
		records := maps.Clone(w.Records)
		records[c.Name] = Decode(c.Name, v.Record.Stamped(stored, w.clock).Encode())
		w.Site = Resolve(w.documents, records)
	}
	if err := w.LeftOut[c.Name]; err != nil {
		return err.Error()
	}
	return strings.Join(append(v.Denied, w.Withheld(c.Name)...), "; ")
}

// expect checks the joined hosts that are in force.
func (w *world) expect(t *testing.T, want string) {
	t.Helper()
	var got []string
	for _, name := range w.Policy.Topology.HostNames() {
		if h := w.Policy.Topology.Host(name); h.Joined {
			got = append(got, strings.ReplaceAll(fmt.Sprint(name, " ", h.Rack.Name, ":", h.Port, " ", h.Rate, h.Addresses), "/32", ""))
		}
	}
	if strings.Join(got, ", ") != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func expectText(t *testing.T, got, want string) {
	t.Helper()
	if !strings.Contains(got, want) || want == "" && got != "" {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestRefusals(t *testing.T) {
	edited := func(edit func(*Claim)) Claim {
		c := claim("h", "a", "10.0.1.3")
		edit(&c)
		return c
	}
	for want, c := range map[string]Claim{
		`no topology has a rack "clsoed"; did you mean "closed"?`: claim("h", "clsoed", "10.0.1.3"),
		"rack closed lists no subnets":                            claim("h", "closed", "10.0.1.3"),
		"no address in the subnets of rack b":                     claim("h", "b", "10.0.1.3"),
		"a topology gives 10.0.1.1 to another host":               claim("h", "a", "10.0.1.1"),
		"a topology gives 10.0.1.200 to another host":             claim("h", "a", "10.0.1.200"),
		"a rack has that name":                                    claim("b", "a", "10.0.1.3"),
		"not a valid name":                                        claim("../h", "a", "10.0.1.3"),
		"this machine has none of its addresses":                  claim("listed", "a", "10.0.1.3"),
		"another machine has this name":                           edited(func(c *Claim) { c.Name = "first" }),
		"give the agent --rate":                                   edited(func(c *Claim) { c.Rate = -1 }),
		"410Mbit short":                                           edited(func(c *Claim) { c.Rate = 100 * units.Mbit }),
		"its certificate is for rack b, not a":                    edited(func(c *Claim) { c.Certificate = &Certificate{Racks: []string{"b"}} }),
		"its certificate is not good for 10.0.1.3":                edited(func(c *Claim) { c.Certificate = &Certificate{Addresses: claim("", "", "10.0.1.4").Addresses} }),
	} {
		w := newWorld()
		expectText(t, w.join(claim("first", "a", "10.0.1.2", "172.17.0.1"), 0), "")
		expectText(t, w.join(c, 0), want)
		w.expect(t, "first a:0 1Gbit [10.0.1.2]")
	}
}

func TestAnAddressGoesToTheLatestClaim(t *testing.T) {
	w := newWorld()
	x, y := claim("x", "a", "10.0.1.2", "10.9.0.1"), claim("y", "b", "10.0.2.2", "10.9.0.1")
	w.join(x, 0)
	w.join(y, 0)
	expectText(t, w.join(x, 0), "host y has claimed 10.9.0.1 later")
	w.expect(t, "x a:0 1Gbit [10.0.1.2], y b:0 1Gbit [10.0.2.2 10.9.0.1]")

	w.absent["y"] = true // it has died with the address
	expectText(t, w.join(x, 0), "")
	w.expect(t, "x a:0 1Gbit [10.0.1.2 10.9.0.1], y b:0 1Gbit [10.0.2.2]")

	expectText(t, w.join(claim("x", "a"), 0), "no address in the subnets")
	w.expect(t, "x a:0 1Gbit [], y b:0 1Gbit [10.0.2.2 10.9.0.1]")
}

func TestANewMachineTakesTheNameOfOneThatIsGone(t *testing.T) {
	w := newWorld()
	w.join(claim("x", "a", "10.0.1.2"), 0)
	w.absent["x"] = true
	successor := claim("x", "b", "10.0.2.2")
	successor.Machine = "new"
	expectText(t, w.join(successor, 0), "")
	w.expect(t, "x b:0 1Gbit [10.0.2.2]")
}

func TestAHostKeepsItsRateIfTheNewOneIsUnknownOrTooLow(t *testing.T) {
	w := newWorld()
	c := claim("x", "a", "10.0.1.2")
	for _, step := range []struct {
		claimed       units.Rate
		denied, holds string
	}{{units.Gbit, "", "1Gbit"}, {0, "", "1Gbit"}, {100 * units.Mbit, "it stays at 1Gbit", "1Gbit"}, {2 * units.Gbit, "", "2Gbit"}} {
		c.Rate = step.claimed
		for range 2 {
			expectText(t, w.join(c, 0), step.denied)
			w.expect(t, "x a:0 "+step.holds+" [10.0.1.2]")
		}
	}
	if former := w.Records["x"].FormerRate; former != 0 {
		t.Errorf("%v is kept, though the new rate is in force", former)
	}
}

func TestAPortHasOneHost(t *testing.T) {
	w := newWorld()
	x, y := claim("x", "s", "10.0.3.2"), claim("y", "s", "10.0.3.3")
	expectText(t, w.join(x, 1), "which a topology gives to host wired")
	expectText(t, w.join(x, 51), "leads to another switch")
	expectText(t, w.join(x, 2), "")
	expectText(t, w.join(y, 2), "where host x is")
	x.Link = "plugged in anew"
	expectText(t, w.join(x, 3), "")
	w.expect(t, "x s:3 1Gbit [10.0.3.2]")

	w.absent["x"] = true
	expectText(t, w.join(y, 3), "")
	w.expect(t, "y s:3 1Gbit [10.0.3.3]")
}

func TestTheDocumentsWin(t *testing.T) {
	w := newWorld()
	w.join(claim("x", "a", "10.0.1.2"), 0)
	w.join(claim("y", "a", "10.0.1.3", "10.0.1.4"), 0)
	before := w.Site
	w.Site = Resolve(load(", {name: x, rate: 5Gbit, addresses: 10.0.1.4}", "500Mbit"), w.Records)
	w.expect(t, "y a:0 1Gbit [10.0.1.3]")
	if err := w.Overbooked(func() *Site { return before }); err != nil || w.Policy.Topology.Host("x").Rate != 5*units.Gbit {
		t.Errorf("the entry for x is not in force: %v", err)
	}

	greedy := Resolve(load("", "2Gbit"), w.Records)
	expectText(t, fmt.Sprint(greedy.Overbooked(func() *Site { return before })), "on host x, host y (joined")
	if err := greedy.Overbooked(func() *Site { return greedy }); err != nil {
		t.Errorf("hosts that were left out before block a change: %v", err)
	}
}

// Whatever is stored, the Site is one that the documents' own loader accepts: no name, port or address twice, and no host overbooked.
func TestAnyRecordsGiveASiteThatCouldBeListed(t *testing.T) {
	stated := load("", "500Mbit")
	addresses := claim("", "", "10.0.1.1", "10.0.1.2", "10.0.1.130", "10.0.2.2", "10.0.3.2", "10.9.0.1", "10.9.0.2", "192.0.2.1").Addresses
	rates := []units.Rate{100 * units.Mbit, units.Gbit}
	seeded.Check(t, 200, func(t *rapid.T) {
		records := map[string]Record{}
		for _, name := range []string{"listed", "a", "u", "v", "w", "x", "y"} {
			r := Record{
				Name: name, Rack: rapid.SampledFrom([]string{"a", "b", "s", "closed", "gone"}).Draw(t, "rack"), Since: rapid.Int64Range(0, 2).Draw(t, "since"),
				Rate: rapid.SampledFrom(rates).Draw(t, "rate"), FormerRate: rapid.SampledFrom(append(rates, 0)).Draw(t, "former"),
				SwitchPort: SwitchPort{DPID: 1, Port: rapid.SampledFrom([]uint32{0, 1, 2, 3, 51}).Draw(t, "port")},
			}
			for _, a := range addresses {
				if rapid.Bool().Draw(t, "has") {
					r.Addresses = append(r.Addresses, AddressClaim{a, rapid.Int64Range(0, 2).Draw(t, "since")})
				}
			}
			records[name] = r
		}
		s := Resolve(stated, records)
		text := strings.Replace(fmt.Sprintf(documents, "", "500Mbit"), "racks: [", "description: '", 1)
		text = strings.Replace(text, "{name: closed}]}", "', racks: ["+listRacks(s)+"]}", 1)
		if _, _, err := policy.Check(document.File{Name: "listed", Data: []byte(text)}); err != nil {
			t.Fatalf("%v\n%s", err, text)
		}
		for name := range records {
			h := s.Policy.Topology.Host(name)
			if isInForce := h != nil && h.Joined; isInForce == (s.LeftOut[name] != nil) {
				t.Fatalf("%s is %v, and left out for %v", name, h, s.LeftOut[name])
			}
		}
	})
}

func listRacks(s *Site) (text string) {
	list := func(prefixes []netip.Prefix) string { return strings.ReplaceAll(fmt.Sprint(prefixes), " ", ", ") }
	for _, r := range s.Policy.Topology.Racks {
		text += fmt.Sprintf("{name: %s, subnets: %s, ", r.Name, list(r.Subnets))
		if r.Switch != nil {
			text += "switch: tor, "
		}
		text += "hosts: ["
		for _, h := range r.Hosts {
			text += fmt.Sprintf("{name: %s, rate: %v, addresses: %s", h.Name, h.Rate, list(h.Addresses))
			if r.Switch != nil {
				text += fmt.Sprint(", port: ", h.Port)
			}
			text += "}, "
		}
		text += "]}, "
	}
	return text
}

func FuzzDecode(f *testing.F) {
	f.Add(`{"rack":"a","rate_bps":1000000000,"addresses":[{"address":"10.0.1.2","since":1}],"machine":"m","since":1}`)
	f.Add(`{"rack":"s","rate_bps":1,"former_rate_bps":1000000000,"plug":{"dpid":1,"port":2}}`)
	f.Add(`{"rack":"a","rate_bps":1000000000,"addresses":[{}]}`)
	f.Add("null")
	stated := load("", "500Mbit")
	f.Fuzz(func(t *testing.T, text string) {
		r := Decode("h", text)
		s := Resolve(stated, map[string]Record{"h": r})
		if (s.Policy.Topology.Host("h") == nil) != (s.LeftOut["h"] != nil) {
			t.Fatalf("left out for %v", s.LeftOut["h"])
		}
		if again := Decode("h", r.Encode()); r.damage == nil && (!again.IsStoredAs(r) || !slices.Equal(again.Addresses, r.Addresses)) {
			t.Fatalf("%+v came back as %+v", r, again)
		}
	})
}

func TestARecordKeepsItsStoredForm(t *testing.T) {
	const stored = `{"rack":"r","rate_bps":2,"former_rate_bps":1,"addresses":[{"address":"10.0.0.2","since":3}],` +
		`"machine":"m","plug":{"dpid":4,"port":5,"link":"l"},"since":6}`
	if got := Decode("h", stored).Encode(); got != stored {
		t.Errorf("got  %s\nwant %s", got, stored)
	}
}
