package allocator_test

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/internal/testkit/seeded"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// drawServices draws services whose guarantees fit into budget at every scope, in the unit of that scope.
func drawServices(t *rapid.T, budget [3]int, unit [3]string, depth int) string {
	var services []string
	for i := range rapid.IntRange(1, 3).Draw(t, "services") {
		text, own := fmt.Sprintf("{name: s%d", i), budget
		for scope := range budget {
			own[scope] = rapid.OneOf(rapid.Just(0), rapid.IntRange(0, budget[scope])).Draw(t, "guarantee")
			budget[scope] -= own[scope]
			text += fmt.Sprintf(", %v: {%s: %d%s, weight: %v, priority: %d", policy.Scope(scope),
				rapid.SampledFrom([]string{"min", "floor"}).Draw(t, "kind"), own[scope], unit[scope],
				rapid.SampledFrom([]float64{1, 1, 0.1, 2, 7}).Draw(t, "weight"), rapid.SampledFrom([]int{0, 0, 0, 1, -1, 2}).Draw(t, "priority"))
			if rapid.IntRange(0, 3).Draw(t, "capped") == 3 {
				text += fmt.Sprintf(", max: %d%s", min(own[scope]+rapid.IntRange(0, 80).Draw(t, "max"), 100), unit[scope])
			}
			text += "}"
		}
		if depth > 1 && rapid.Bool().Draw(t, "nested") {
			text += ", services: " + drawServices(t, own, unit, depth-1)
		}
		services = append(services, text+"}")
	}
	return "[" + strings.Join(services, ", ") + "]"
}

func drawSite(t *rapid.T) (*policy.Policy, []allocator.Demand) {
	// Equal and nearly equal capacities are the hard cases.
	rates := rapid.SampledFrom([]string{"100Mbit", "100Mbit", "100001kbit", "101Mbit", "150Mbit", "400Mbit"})
	eachWay := rapid.OneOf(rates, rapid.Custom(func(t *rapid.T) string {
		return fmt.Sprintf("{tx: %s, rx: %s}", rates.Draw(t, "tx"), rates.Draw(t, "rx"))
	}))
	var unit [3]string
	for scope := range unit {
		unit[scope] = rapid.SampledFrom([]string{"Mbit", "%"}).Draw(t, "unit")
	}
	var racks []string
	for r := range rapid.IntRange(1, 3).Draw(t, "racks") {
		var hosts []string
		for h := range rapid.IntRange(1, 3).Draw(t, "hosts") {
			hosts = append(hosts, fmt.Sprintf("{name: h%d%d, rate: %s}", r, h, eachWay.Draw(t, "nic")))
		}
		racks = append(racks, fmt.Sprintf("{name: r%d, rate: %s, hosts: [%s]}", r, eachWay.Draw(t, "uplink"), strings.Join(hosts, ", ")))
	}
	p := load(t, fmt.Sprintf("peak_load: 100%%, fabric_rate: %s, racks: [%s]", rapid.OneOf(rapid.Just("unlimited"), rates).Draw(t, "fabric"), strings.Join(racks, ", ")),
		drawServices(t, [3]int{100, 100, 100}, unit, 3))

	var demands []allocator.Demand
	for _, rack := range p.Topology.Racks {
		for _, host := range rack.Hosts {
			for _, s := range p.Services {
				for _, d := range []allocator.Demand{{}, {InRack: true}, {Direction: policy.RX}} {
					if s.IsLeaf() && rapid.IntRange(0, 2).Draw(t, "active") == 2 {
						d.Host, d.Service = host, s
						d.Rate = units.Rate(rapid.OneOf(rapid.Just[int64](math.MaxInt64), rapid.Int64Range(0, 80e6)).Draw(t, "demand"))
						demands = append(demands, d)
					}
				}
			}
		}
	}
	return p, demands
}

// tree is one place in one scope, solved the plain way.
type tree struct {
	policy.Share
	children map[any]*tree
	flow     int // of a leaf
}

func (n *tree) child(key any, share policy.Share) *tree {
	if n.children[key] == nil {
		n.children[key] = &tree{Share: share, children: map[any]*tree{}}
	}
	return n.children[key]
}

func (n *tree) sum(rates []units.Rate, capped bool) (sum units.Rate) {
	if len(n.children) == 0 {
		return rates[n.flow]
	}
	for _, c := range n.children {
		sum = sum.Add(c.sum(rates, capped))
	}
	if capped {
		return min(sum, n.Max)
	}
	return sum
}

// share finds by bisection what one child gets of capacity.
func (n *tree) share(capacity float64, demands []units.Rate, of *tree) float64 {
	asked := map[*tree]float64{}
	for _, c := range n.children {
		asked[c] = float64(c.sum(demands, true))
	}
	// Those of a higher priority get all that they ask for, and those of a lower one just their guarantee.
	at := func(c *tree, level float64) float64 {
		if c.Priority > of.Priority {
			return asked[c]
		}
		if c.Priority < of.Priority {
			level = 0
		}
		if c.Floor {
			return min(max(c.Weight*level, float64(c.Guarantee)), asked[c])
		}
		return min(float64(c.Guarantee)+c.Weight*level, asked[c])
	}
	lo, hi := 0.0, 1e12
	for range 50 {
		mid, sum := (lo+hi)/2, 0.0
		for c := range asked {
			sum += at(c, mid)
		}
		if sum <= capacity+0.001 {
			lo = mid
		} else {
			hi = mid
		}
	}
	return at(of, lo)
}

// plainPercentages works a share's percentages out anew. They are whole numbers here.
func plainPercentages(s policy.Share, capacity units.Rate) policy.Share {
	if s.GuaranteePercent > 0 && capacity != units.Unlimited {
		s.Guarantee = capacity * units.Rate(s.GuaranteePercent) / 100
	}
	if s.MaxPercent > 0 && capacity != units.Unlimited {
		s.Max = capacity * units.Rate(s.MaxPercent) / 100
	}
	return s
}

// ways returns the path of each flow through a scope, from its root.
func ways(p *policy.Policy, scope policy.Scope, demands []allocator.Demand) [][]*tree {
	all, paths := &tree{children: map[any]*tree{}}, make([][]*tree, len(demands))
	for flow, d := range demands {
		plain, endpoint := policy.Share{Max: units.Unlimited, Weight: 1}, p.OnHost(d.Host).Share(d.Service, d.Direction).Weight
		place, view, capacity := "", p.OnFabric(), p.Topology.FabricRate
		switch {
		case scope == policy.Machine:
			place, view, capacity, endpoint = d.Host.Name, p.OnHost(d.Host), d.Host.Capacities()[d.Direction], 1
		case d.InRack:
			continue
		case scope == policy.Rack:
			place, view, capacity = d.Host.Rack.Name, p.OnRack(d.Host.Rack), d.Host.Rack.Capacities()[d.Direction]
		}
		path := []*tree{all.child(place+d.Direction.String(), policy.Share{Max: capacity})}
		descend := func(key any, share policy.Share) { path = append(path, path[len(path)-1].child(key, share)) }
		var lineage []*policy.Service
		for s := d.Service; s != nil; s = s.Parent {
			lineage = append(lineage, s)
		}
		for _, s := range slices.Backward(lineage) {
			descend(s, plainPercentages(view.Share(s, d.Direction), capacity))
		}
		if scope == policy.Fabric {
			descend(d.Host.Rack, plain)
		}
		descend(flow, policy.Share{Max: units.Unlimited, Weight: endpoint})
		path[len(path)-1].flow, paths[flow] = flow, path
	}
	return paths
}

func TestInvariantsAcrossScopes(t *testing.T) {
	var a allocator.Allocator
	seeded.Check(t, 1000, func(t *rapid.T) {
		p, demands := drawSite(t)
		allocations, err := a.Allocate(p, demands)
		if err != nil {
			t.Fatal(err)
		}
		var rates []units.Rate
		for _, got := range allocations {
			rates = append(rates, got.Rate)
		}
		paths := [][][]*tree{ways(p, policy.Machine, demands), ways(p, policy.Rack, demands), ways(p, policy.Fabric, demands)}
		for flow, got := range allocations {
			d, full := demands[flow], false
			if got.Rate < 0 || got.Rate > d.Rate || got.Limited != (got.Rate < d.Rate) {
				t.Fatalf("flow %d asks %d and gets %+v", flow, d.Rate, got)
			}
			for _, n := range slices.Concat(paths[0][flow], paths[1][flow], paths[2][flow]) {
				if n.sum(rates, false) > n.Max {
					t.Fatalf("%d is handed out under a limit of %d", n.sum(rates, false), n.Max)
				}
				full = full || n.sum(rates, false) == n.Max
			}
			if !got.Limited {
				continue
			}
			if !full {
				t.Fatalf("flow %d is limited, but nothing on its way is used up", flow)
			}
			path := paths[got.Limit.Scope][flow]
			if !slices.ContainsFunc(path, func(n *tree) bool { return n.Max == got.Limit.Rate && n.Max-n.sum(rates, false) < 10 }) {
				t.Fatalf("flow %d blames the %v, which is not used up", flow, got.Limit)
			}
			// Guarantees, priorities and weights: with the others using what they got,
			// some scope owes this flow no more than it has.
			asked := slices.Clone(rates)
			asked[flow] = d.Rate
			if fair := min(owed(paths[0][flow], asked), owed(paths[1][flow], asked), owed(paths[2][flow], asked)); fair > float64(got.Rate)+1000 {
				t.Fatalf("flow %d gets %d, but every scope owes it %.0f", flow, got.Rate, fair)
			}
		}
	})
}

func owed(path []*tree, demands []units.Rate) float64 {
	if path == nil {
		return math.Inf(1)
	}
	rate := float64(path[0].sum(demands, true))
	for i := 1; i < len(path) && rate < 1e12; i++ {
		rate = path[i-1].share(rate, demands, path[i])
	}
	return rate
}

func TestAFailedLinkShrinksGuaranteesInProportion(t *testing.T) {
	p := load(t, oneHost("1Gbit", "1Gbit"), "[{name: a, rack: {min: 600Mbit}}, {name: b, rack: {floor: 200Mbit, weight: 9}}]")
	a := allocator.Allocator{RackCapacity: func(*topology.Rack) units.Rate { return 400 * units.Mbit }}
	expect(t, &a, p, hungry(p, "a", "b", "default"), "300Mbit", "100Mbit", "0")
}
