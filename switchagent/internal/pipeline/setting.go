package pipeline

import (
	"math"
	"time"

	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/units"
)

const (
	// burstTime sizes a meter's bucket. It is the least that lets one TCP flow come near the meter's rate.
	burstTime = 200 * time.Millisecond
	// minBurst lets even the slowest meter pass two of the largest frames in a row, which TCP needs to keep going.
	minBurst = 2 * largestFrame
	// largestFrame is what a meter may be charged at once, with room for the mark. The kernel datapath of
	// Open vSwitch charges a GSO packet of 64 kB as a whole, and a bucket that is smaller never passes one.
	largestFrame = 76 * units.KB

	// tolerance is the change of rate that a live meter ignores, since each change refills its bucket.
	tolerance = 0.03
	// floodFactor is how far above its rate a meter must be offered traffic to count as flooded. TCP backs off sooner.
	floodFactor = 1.07
	// floodBurstTime sizes the bucket of a flooded meter, so that a refill lets little through.
	floodBurstTime = 20 * time.Millisecond
	// recheckAfter is how long a flooded meter keeps its small bucket at least, so that a new reading can show whether the flood is over.
	recheckAfter = time.Second
)

// A meter has no cookie. Parley marks its own by a burst in kbit whose last two digits are burstMark.
const (
	burstMark   = 61
	markModulus = 100
)

// A wantedMeter is a meter that has no id yet.
type wantedMeter struct {
	slot  Slot
	rate  units.Rate
	burst units.Size // the least size of its bucket
	kind  meterKind
	exact bool // no agent shapes its traffic, so it is meant to drop
}

// A meterKind ranks the meters for a switch that has too few. The most needed comes first.
type meterKind uint8

const (
	liveLimit meterKind = iota
	staticCap
	countOnly // a meter's counters are always current, while a flow's move only about twice a second
)

// A setting is what a live meter was last set to, and for which rate.
type setting struct {
	openflow.Meter
	rate    units.Rate
	recheck time.Time // when a small bucket may become a full one; zero if the bucket is full-sized
}

// next returns what a meter should be, given what it is, what it was last set to, and the rate that it is offered.
//
// A change refills the bucket, and a flood takes all of that at once: a fifth more
// than its rate if that happens every second. So a flooded meter that has to change gets a small bucket.
func (w wantedMeter) next(now time.Time, have openflow.Meter, last setting, offered units.Rate) setting {
	full := setting{Meter: w.encode(have.ID, burstTime, minBurst), rate: w.rate}
	if !w.slot.Live {
		return full
	}
	small := setting{Meter: w.encode(have.ID, floodBurstTime, largestFrame), rate: w.rate, recheck: now.Add(recheckAfter)}
	if last.Meter != have { // an earlier connection may have set the meter well enough
		if nearMeter(have, full.Meter) {
			last = setting{Meter: have, rate: w.rate}
		} else if nearMeter(have, small.Meter) {
			last = setting{Meter: have, rate: w.rate, recheck: small.recheck}
		}
	}
	rateIsRight := last.Meter == have && near(float64(last.rate), float64(w.rate))
	recheckDue := !last.recheck.IsZero() && !now.Before(last.recheck)
	// What a new meter's lane was offered shows no flood: TCP had no reason to hold back.
	isNew := have.Rate == 0
	flooded := w.exact && !isNew && offered > w.rate.Scale(floodFactor)
	switch {
	case rateIsRight && !recheckDue:
		return last
	case rateIsRight && flooded:
		last.recheck = small.recheck
		return last
	case flooded:
		return small
	}
	return full
}

// encode returns the meter in OpenFlow's units, with a marked bucket that holds about the given time at its rate.
func (w wantedMeter) encode(id uint32, bucket time.Duration, least units.Size) openflow.Meter {
	const bytesPerKbit = 1000 / 8
	const most = math.MaxUint32 - markModulus // leaves room for the mark
	rateKbps := min(max(w.rate/units.Kbit, 1), most)
	burst := max(w.rate.Over(bucket), w.burst, least)
	burstKbit := min(burst/bytesPerKbit, most)
	marked := burstKbit - burstKbit%markModulus + burstMark
	return openflow.Meter{ID: id, Rate: uint32(rateKbps), Burst: uint32(marked)}
}

func nearMeter(have, want openflow.Meter) bool {
	return near(float64(have.Rate), float64(want.Rate)) && near(float64(have.Burst), float64(want.Burst))
}

func near(have, want float64) bool { return math.Abs(have-want) <= tolerance*want }
