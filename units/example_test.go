package units_test

import (
	"fmt"
	"time"

	"github.com/parley-sdn/parley/units"
)

func ExampleParseRate() {
	for _, text := range []string{"0.1Gbit", "12.5MB/s", "unlimited"} {
		rate, _ := units.ParseRate(text)
		fmt.Println(rate)
	}
	// Tools disagree on whether this is bits or bytes.
	_, err := units.ParseRate("100mbps")
	fmt.Println(err != nil)
	// Output:
	// 100Mbit
	// 100Mbit
	// unlimited
	// true
}

func ExampleRate_Over() {
	fmt.Println((100 * units.Mbit).Over(20 * time.Millisecond))
	// Output: 250kB
}
