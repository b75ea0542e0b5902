package pipeline

import (
	"math"
	"time"

	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/units"
)

const (
	// burstTime is the least that lets one TCP flow come near a meter's rate.
	burstTime = 200 * time.Millisecond
	minBurst  = 20 * units.KB
	// A meter has no cookie. Parley's have ids from the top down, and a burst
	// in kbit that ends in these two digits.
	burstMark = 61

	// tolerance spares a live meter small changes.
	tolerance = 0.03
	// A meter that is offered this much more than its rate is flooded. TCP backs off sooner.
	flooded = 1.07
	// floodTime is the burst of a flooded meter, and recheckAfter how long it keeps that at least.
	floodTime, recheckAfter = 20 * time.Millisecond, time.Second
)

type wantedMeter struct {
	slot  Slot
	rate  units.Rate
	burst units.Size
	need  need
	exact bool // it is meant to fire
}

// A need ranks the meters, for a switch that has too few.
type need uint8

const (
	liveLimit need = iota
	staticCap
	counting // meters count at once, flows only twice a second or so
)

// A setting is what a live meter was last set to, and for which rate.
type setting struct {
	openflow.Meter
	rate    units.Rate
	recheck time.Time // when it may get its full burst; zero if it has it
}

// next returns what a meter should be, given what it is and the rate that it is offered.
//
// A change refills the bucket, and a flood takes all of that at once: a fifth more
// than its rate if that happens every second. So a flooded meter gets a small bucket.
func (w wantedMeter) next(now time.Time, have openflow.Meter, last setting, offered units.Rate) setting {
	full := setting{Meter: w.encode(have.ID, burstTime), rate: w.rate}
	small := setting{w.encode(have.ID, floodTime), w.rate, now.Add(recheckAfter)}
	if !w.slot.Live {
		return full
	}
	for _, s := range []setting{full, small} { // an earlier connection may have set it
		if last.Meter != have && near(float64(have.Rate), float64(s.Rate)) && near(float64(have.Burst), float64(s.Burst)) {
			last = setting{have, s.rate, s.recheck}
		}
	}
	settled := last.Meter == have && near(float64(last.rate), float64(w.rate))
	switch isFlooded := w.exact && offered > w.rate.Scale(flooded); {
	case settled && (last.recheck.IsZero() || now.Before(last.recheck)):
		return last
	case settled && isFlooded:
		last.recheck = small.recheck
		return last
	case isFlooded:
		return small
	}
	return full
}

func (w wantedMeter) encode(id uint32, bucket time.Duration) openflow.Meter {
	const most = math.MaxUint32 - 100
	burst := min(max(w.rate.Over(bucket), w.burst, minBurst)/125, most)
	return openflow.Meter{ID: id, Rate: uint32(min(max(w.rate/units.Kbit, 1), most)), Burst: uint32(burst - burst%100 + burstMark)}
}

func near(have, want float64) bool { return math.Abs(have-want) <= tolerance*want }
