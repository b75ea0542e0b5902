package policy_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/internal/testkit/packettest"
	"github.com/parley-sdn/parley/internal/testkit/seeded"
)

// fieldHolds reads one field of a rule straight from the document's text.
func fieldHolds(key, value string, p packettest.Packet) bool {
	switch key {
	case "port":
		return fieldHolds("local_port", value, p) || fieldHolds("peer_port", value, p)
	case "local_port", "peer_port":
		port := int(map[string]uint16{"local_port": p.SourcePort, "peer_port": p.DestinationPort}[key])
		ends := strings.Split(value, "-")
		first, _ := strconv.Atoi(ends[0])
		last, _ := strconv.Atoi(ends[len(ends)-1])
		return first <= port && port <= last
	case "ack":
		return value == fmt.Sprint(p.IsACK)
	case "address", "peer":
		addr := map[string]netip.Addr{"address": p.Source, "peer": p.Destination}[key]
		prefix, _ := netip.ParsePrefix(value)
		return prefix.Contains(addr) || value == addr.String()
	}
	return value == fmt.Sprint(map[string]uint8{"protocol": p.Protocol, "dscp": p.DSCP}[key])
}

func takes(s packettest.Service, p packettest.Packet) bool {
	if len(s.Match) == 0 {
		return slices.ContainsFunc(s.Services, func(child packettest.Service) bool { return takes(child, p) })
	}
	return slices.ContainsFunc(s.Match, func(rule map[string]string) bool {
		for key, value := range rule {
			impliesTransport := strings.HasSuffix(key, "port") && rule["protocol"] == ""
			if !fieldHolds(key, value, p) || impliesTransport && p.Protocol != 6 && p.Protocol != 17 {
				return false
			}
		}
		return true
	})
}

func walk(services []packettest.Service, p packettest.Packet) string {
	for _, s := range services {
		switch {
		case !takes(s, p):
		case len(s.Services) == 0:
			return s.Name
		default:
			return s.Name + "/" + walk(s.Services, p)
		}
	}
	return "default"
}

func TestRulesClassifyLikeAWalkOfTheTree(t *testing.T) {
	seeded.Check(t, 500, func(t *rapid.T) {
		services := packettest.Services(t, 3)
		p := packettest.Load(t, services)
		for _, packet := range rapid.SliceOfN(packettest.Packets, 30, 30).Draw(t, "packets") {
			if got, want := packet.Service(p.OnHost(p.Topology.Host("a")).Rules).Path, walk(services, packet); got != want {
				t.Fatalf("%+v goes to %s, want %s", packet, got, want)
			}
		}
	})
}

func TestDocumentsMatchInNameOrder(t *testing.T) {
	p, err := check("- {name: late, match: {port: 80}}\n---\n{kind: policy, version: 1, name: a, services: {name: early, match: {port: 1-99}}}")
	if err != nil {
		t.Fatal(err)
	}
	packet := packettest.Packet{Protocol: 6, DestinationPort: 80}
	if got := packet.Service(p.OnHost(p.Topology.Host("h1")).Rules).Path; got != "early" {
		t.Errorf("port 80 goes to %s", got)
	}
}
