package topology

import (
	"cmp"

	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/units"
)

// readRates reads one rate for both directions, or a mapping with tx and rx. direction
// gets each of those from the mapping. A rate that is absent or refused is Unlimited.
func readRates(v strict.Value, direction func(strict.Fields, string) strict.Value, parse func(string) (units.Rate, error)) units.Duplex {
	read := func(v strict.Value) units.Rate {
		rate, _ := strict.Scalar(v, parse)
		return cmp.Or(rate, units.Unlimited)
	}
	if !v.IsMapping() {
		return units.BothWays(read(v))
	}
	f := v.Fields("tx", "rx")
	return units.Duplex{read(direction(f, "tx")), read(direction(f, "rx"))}
}

// split returns the one rate that is safe in both directions, and the two rates if they differ.
func split(rates units.Duplex) (lower units.Rate, asymmetric units.Duplex) {
	if rates.IsSymmetric() {
		return rates.Lower(), units.Duplex{}
	}
	return rates.Lower(), rates
}

// Rates returns what the host can send and receive.
func (h *Host) Rates() units.Duplex { return cmp.Or(h.asymmetric, units.BothWays(h.Rate)) }

// Capacities returns what machine shares divide in each direction.
func (h *Host) Capacities() units.Duplex { return h.Rates().Scale(h.PeakLoad) }

// Capacity returns the lower of its Capacities.
func (h *Host) Capacity() units.Rate { return h.Capacities().Lower() }

// Rates returns those that are stated for the rack itself, whatever its links carry.
func (r *Rack) Rates() units.Duplex { return cmp.Or(r.asymmetric, units.BothWays(r.Rate)) }

// LineRates returns what the rack can send and receive while every link is up.
func (r *Rack) LineRates() units.Duplex {
	return r.lineRatesWith(func(l *Link) units.Rate { return l.Rate })
}

// LineRate returns the lower of its LineRates.
func (r *Rack) LineRate() units.Rate { return r.LineRates().Lower() }

// Capacities returns what rack shares divide in each direction while every link is up.
func (r *Rack) Capacities() units.Duplex { return r.LineRates().Scale(r.PeakLoad) }

// Capacity returns the lower of its Capacities.
func (r *Rack) Capacity() units.Rate { return r.Capacities().Lower() }

// CapacitiesWith returns what rack shares divide in each direction, given what each uplink can carry now.
func (r *Rack) CapacitiesWith(carries func(*Link) units.Rate) units.Duplex {
	return r.lineRatesWith(carries).Scale(r.PeakLoad)
}

// CapacityWith returns the lower of its CapacitiesWith.
func (r *Rack) CapacityWith(carries func(*Link) units.Rate) units.Rate {
	return r.CapacitiesWith(carries).Lower()
}

func (r *Rack) lineRatesWith(carries func(*Link) units.Rate) units.Duplex {
	if len(r.Uplinks) == 0 {
		return r.Rates()
	}
	var sum units.Rate
	for _, l := range r.Uplinks {
		sum = sum.Add(carries(l))
	}
	return r.Rates().Within(units.BothWays(sum))
}
