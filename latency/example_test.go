package latency_test

import (
	"fmt"
	"time"

	"github.com/parley-sdn/parley/latency"
	"github.com/parley-sdn/parley/units"
)

// How long a flow of 200 kB can take on a link of 10 Gbit/s that is kept under 80% load.
func ExampleBound_Time() {
	bound := latency.Bound{Size: 200 * units.KB, Convergence: 7500 * time.Microsecond}
	fmt.Println(bound.Time(10*units.Gbit, 0.8).Round(100 * time.Microsecond))
	// Output: 38.3ms
}
