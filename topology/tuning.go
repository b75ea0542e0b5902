package topology

import (
	"fmt"
	"strconv"
	"time"

	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/units"
)

// Tuning holds the settings of the control loops, for the whole site.
type Tuning struct {
	// Alpha is the gain of the rate meters.
	Alpha float64
	// MeterInterval is their shortest interval. Slow links get a longer one.
	MeterInterval time.Duration
	// Sample is the traffic from one sampled packet to the next, on average.
	Sample units.Size
	// FeedbackTimeout ends a sender's limit for a receiver that has fallen silent.
	FeedbackTimeout time.Duration
	// GrantTimeout returns a host to the static policy when its controller or its agent has.
	GrantTimeout time.Duration
	// MarkECT makes senders mark their traffic as ECN-capable.
	MarkECT bool
	// Convergence is how long senders take to slow down, as latency objectives assume.
	Convergence time.Duration
	// FabricPeriod is the time between the fabric's rounds, and FabricTimeout how long their demands and shares last.
	FabricPeriod, FabricTimeout time.Duration
	// Triggered lets a jump in demand start a round at once.
	Triggered bool
}

func readTuning(roots []strict.Fields) Tuning {
	var all []strict.Fields
	for _, root := range roots {
		all = append(all, root.Get("tuning").Fields("alpha", "meter_interval", "sample", "feedback_timeout", "grant_timeout", "mark_ect", "convergence",
			"fabric_period", "fabric_timeout", "triggered_rounds"))
	}
	return Tuning{
		Alpha:           setting(all, "alpha", parseAlpha, 0.5),
		MeterInterval:   setting(all, "meter_interval", strict.MeterInterval, 200*time.Microsecond),
		Sample:          setting(all, "sample", parseSample, 10*units.KB),
		FeedbackTimeout: setting(all, "feedback_timeout", strict.Duration(500*time.Millisecond, time.Minute), 5*time.Second),
		GrantTimeout:    setting(all, "grant_timeout", strict.Duration(2*time.Second, time.Hour), 5*time.Second),
		MarkECT:         setting(all, "mark_ect", strict.Bool, true),
		Convergence:     setting(all, "convergence", strict.Duration(0, time.Minute), 7500*time.Microsecond),
		FabricPeriod:    setting(all, "fabric_period", strict.Duration(time.Second, time.Minute), time.Second),
		FabricTimeout:   setting(all, "fabric_timeout", strict.Duration(5*time.Second, time.Hour), 50*time.Second),
		Triggered:       setting(all, "triggered_rounds", strict.Bool, true),
	}
}

func parseAlpha(text string) (float64, error) {
	alpha, err := strconv.ParseFloat(text, 64)
	if err != nil || !(alpha >= 0.01 && alpha <= 1) {
		return 0, fmt.Errorf("%q is not a number from 0.01 to 1", text)
	}
	return alpha, nil
}

func parseSample(text string) (units.Size, error) {
	size, err := units.ParseSize(text)
	if err == nil && (size < units.KB || size > 100*units.MB) {
		return 0, fmt.Errorf("%q is not a size from 1kB to 100MB", text)
	}
	return size, err
}
