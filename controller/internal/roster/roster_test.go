package roster

import (
	"fmt"
	"testing"

	"github.com/parley-sdn/parley/topology"
)

func TestRacksAreDividedEvenlyAndFewMove(t *testing.T) {
	site := new(topology.Topology)
	for i := range 1000 {
		site.Racks = append(site.Racks, &topology.Rack{Name: fmt.Sprint("r", i)})
	}
	four, reordered, five := New(site, "a", 1, []string{"a", "b", "c", "d"}), New(site, "d", 2, []string{"d", "c", "b", "a"}), New(site, "a", 3, []string{"a", "b", "c", "d", "e"})
	counts, moved := map[string]int{}, 0
	for _, r := range site.Racks {
		counts[five.Rack(r)]++
		if four.Rack(r) != five.Rack(r) {
			moved++
		}
		if four.Rack(r) != reordered.Rack(r) {
			t.Fatalf("the controllers disagree on %s", r.Name)
		}
	}
	if fmt.Sprint(counts) != "map[a:200 b:200 c:200 d:200 e:200]" || moved > 280 {
		t.Errorf("they have %v, and %d have moved", counts, moved)
	}
	// Another answer here would split a site during an upgrade.
	var first string
	for _, r := range site.Racks[:12] {
		first += four.Rack(r)
	}
	if first != "cbbbcaacddad" {
		t.Errorf("the first racks go to %s", first)
	}
}
