package allocator_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// BenchmarkFabric has 10,000 racks with 100 active services each, in both directions. Every service is held back.
func BenchmarkFabric(b *testing.B) {
	services := ""
	for i := range 100 {
		services += fmt.Sprintf("{name: s%d, fabric: {min: 10Gbit, max: %dGbit, weight: %d}},", i, 500+20*i, 1+i%3)
	}
	p, random := load(b, "fabric_rate: 100Tbit", "["+services+"]"), rand.New(rand.NewPCG(1, 1))
	var claims []allocator.Claim
	for range 10_000 {
		for _, s := range p.Services[:100] {
			for _, dir := range []policy.Direction{policy.TX, policy.RX} {
				claims = append(claims, allocator.Claim{Service: s, Direction: dir, Rate: units.Rate(random.Int64N(1e9))})
			}
		}
	}
	var f allocator.Fabric
	f.Share(p, claims)
	for b.Loop() {
		f.Share(p, claims)
	}
}
