package wire_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/transport/wire"
)

func TestAnAgentLacksOnlyWhatItDoesNotName(t *testing.T) {
	config := &agentpb.Config{
		Rules:    []*agentpb.Rule{{Ack: new(false)}, {HostFields: &agentpb.HostFields{Workload: []*agentpb.Condition{{Kind: "user"}}}}, {}},
		Services: []*agentpb.Service{{Rx: &agentpb.Share{Priority: -1}}, {}},
	}
	for want, has := range map[string][]string{
		"ack priority user": nil,
		"priority":          {"ack", "user", "unit", "something later"},
		"":                  wire.Features(),
	} {
		if got := strings.Join(wire.Needed(wire.Missing(has), config), " "); got != want {
			t.Errorf("with %q it lacks %q, want %q", has, got, want)
		}
	}
}

// Released agents send these names, so a controller must go on knowing them.
func TestTheNamesOfFeaturesStay(t *testing.T) {
	for _, name := range []string{"ack", "peer: outside", "priority", "each_peer", "rate: {tx, rx}", "cgroup", "unit", "container", "container_label", "user", "mark"} {
		if !slices.Contains(wire.Features(), name) {
			t.Errorf("%q is gone", name)
		}
	}
}
