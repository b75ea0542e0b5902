package topology_test

import (
	"fmt"
	"strings"
	"testing"
)

func TestASharedSubnetIsInTheSiteButInNoRack(t *testing.T) {
	topo, err := load(t, `racks:
  - {name: a, subnets: [10.0.1.0/24, 10.9.0.0/16], hosts: [{name: h, rate: 1G, addresses: [10.0.1.1, 10.9.0.1, 10.7.0.1]}]}
  - {name: b, subnets: [10.0.0.0/24, 10.9.0.0/16, "fd00::/64"]}`)
	if err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprint(topo.Rack("a").Prefixes(), topo.Rack("b").Prefixes(), topo.Prefixes())
	const want = "[10.0.1.0/24 10.7.0.1/32 10.9.0.1/32] [10.0.0.0/24 fd00::/64] [10.0.0.0/23 10.7.0.1/32 10.9.0.0/16 fd00::/64]"
	if got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestSubnetRefusals(t *testing.T) {
	for second, want := range map[string]string{
		"{name: b, subnets: 10.0.0.0/16}":                                 "subnet 10.0.1.0/24 of rack a is inside 10.0.0.0/16 of rack b",
		"{name: b, subnets: 0.0.0.0/0}":                                   "every address",
		"{name: b, subnets: 10.0.2.1/24}":                                 "bits set after its length",
		"{name: b, hosts: [{name: h, rate: 1G, addresses: 10.0.1.9}]}":    "10.0.1.9/32 of host h overlaps subnet 10.0.1.0/24 of rack a, at 0:4",
		"{name: b, hosts: [{name: h, rate: 1G, addresses: 10.0.0.0/16}]}": "list it in rack b too",
	} {
		_, err := load(t, "racks: [{name: a, subnets: 10.0.1.0/24}]", "racks: ["+second+"]")
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\n got %v\nwant %s", second, err, want)
		}
	}
}
