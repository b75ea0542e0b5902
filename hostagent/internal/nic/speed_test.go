package nic

import (
	"testing"

	"github.com/parley-sdn/parley/units"
)

func TestFullSpeedCountsMembersThatAreIdle(t *testing.T) {
	members := []Member{{Name: "eth0", IsActive: true, Speed: units.Gbit}, {Name: "eth1", Speed: 10 * units.Gbit}, {Name: "eth2"}}
	for addsUp, want := range map[bool]units.Rate{true: 11 * units.Gbit, false: 10 * units.Gbit} {
		if got := (Bond{AddsUp: addsUp, Members: members}).FullSpeed(); got != want {
			t.Errorf("with AddsUp %v: got %v, want %v", addsUp, got, want)
		}
	}
}
