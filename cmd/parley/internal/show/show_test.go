package show

import (
	"strings"
	"testing"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/units"
)

func TestAWarningCannotPassForTwoOrCommandATerminal(t *testing.T) {
	var text strings.Builder
	Warnings(Plain{&text}, []api.Warning{{Severity: api.Notice, Subject: "host a\ncritical: b", Cause: "c\x1b[2J\nd"}})
	if want := "notice: host a\n  critical: b: c\ufffd[2J\n  d\n"; text.String() != want {
		t.Errorf("got %q, want %q", text.String(), want)
	}
}

func TestALoneHostShowsBothDirections(t *testing.T) {
	low, middle, high := new(9*units.Mbit), new(45*units.Mbit), new(90*units.Mbit)
	for want, host := range map[string]api.Host{
		" 9Mbit tx, 90Mbit rx ": {},
		" 9Mbit tx, 45Mbit rx ": {Capacity: low, CapacityByDirection: &api.Duplex{TX: low, RX: middle}},
		" 9Mbit  ":              {Capacity: low},
	} {
		var text strings.Builder
		rack := api.Rack{Capacity: low, CapacityByDirection: &api.Duplex{TX: low, RX: high}, Hosts: []api.Host{host}}
		Status(&text, api.Status{Alone: true, Racks: []api.Rack{rack}})
		if !strings.Contains(text.String(), want) {
			t.Errorf("%q is not in\n%s", want, text.String())
		}
	}
}
