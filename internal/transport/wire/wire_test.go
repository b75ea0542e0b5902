package wire

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/internal/loop/packet"
	"github.com/parley-sdn/parley/internal/testkit/packettest"
	"github.com/parley-sdn/parley/internal/testkit/seeded"
	"github.com/parley-sdn/parley/policy"
)

func TestARuleArrivesAsItWasAndOneForACKsTakesNothingAtAnOlderAgent(t *testing.T) {
	seeded.Check(t, 100, func(t *rapid.T) {
		p := packettest.Load(t, packettest.Services(t, 2))
		for _, rule := range p.OnFabric().Rules {
			encoded := FromRule(rule)
			if got, err := ToMatch(encoded); got != rule.Match || err != nil {
				t.Fatalf("%+v arrives as %+v, %v", rule.Match, got, err)
			}
			encoded.Ack = nil
			old, _ := ToMatch(encoded)
			if sent := packet.Packet(packettest.Packets.Draw(t, "packet")); rule.ACK == policy.OnlyACKs && sent.Matches(old) {
				t.Fatalf("an older agent takes %+v for an ACK", sent)
			}
		}
	})
}
