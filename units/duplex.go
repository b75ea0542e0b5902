package units

import "fmt"

// Duplex is a rate in each direction: first what is sent (tx), then what is received (rx).
// A policy.Direction is an index into it.
type Duplex [2]Rate

// BothWays returns a Duplex with one rate for both directions.
func BothWays(r Rate) Duplex { return Duplex{r, r} }

// IsSymmetric reports whether both directions have the same rate.
func (d Duplex) IsSymmetric() bool { return d[0] == d[1] }

// Lower returns the rate that both directions can carry.
func (d Duplex) Lower() Rate { return min(d[0], d[1]) }

// Within returns d, lowered in each direction to a limit.
func (d Duplex) Within(limit Duplex) Duplex { return Duplex{min(d[0], limit[0]), min(d[1], limit[1])} }

// Scale returns both rates times a factor that is not negative.
func (d Duplex) Scale(factor float64) Duplex { return Duplex{d[0].Scale(factor), d[1].Scale(factor)} }

// String formats d for people, like "5Gbit tx, 20Gbit rx", or as one rate if it is symmetric.
func (d Duplex) String() string {
	if d.IsSymmetric() {
		return d[0].String()
	}
	return fmt.Sprintf("%v tx, %v rx", d[0], d[1])
}
