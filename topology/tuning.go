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
	// MeterInterval is the shortest interval of a rate meter. Slow links get a longer one.
	MeterInterval time.Duration
	// Sample is the traffic from one sampled packet to the next, on average.
	Sample units.Size
	// FeedbackTimeout ends a sender's limit for a receiver that has fallen silent.
	FeedbackTimeout time.Duration
	// GrantTimeout returns a host to the static policy when its controller or its agent has fallen silent.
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

// These are the defaults of Tuning. docs/receive.md describes each setting and its range.
const (
	// defaultAlpha makes a rate meter correct half of its error in each interval.
	defaultAlpha = 0.5
	// defaultMeterInterval is a lower bound, which only the fastest links reach.
	defaultMeterInterval = 200 * time.Microsecond
	// defaultSample picks about one in seven full-sized packets for feedback.
	defaultSample = 10 * units.KB
	// defaultFeedbackTimeout lets a limiter, which doubles its rate every 500 ms of silence, open up before it goes.
	defaultFeedbackTimeout = 5 * time.Second
	// defaultGrantTimeout outlasts a few lost reports, which are a second apart.
	defaultGrantTimeout = 5 * time.Second
	// defaultConvergence is the paper's 15 meter intervals at 10 Gbit/s.
	defaultConvergence = 7500 * time.Microsecond
	// defaultFabricPeriod matches the period of a rack's rounds.
	defaultFabricPeriod = time.Second
	// defaultFabricTimeout spans five of the paper's fabric periods of 10 s.
	defaultFabricTimeout = 50 * time.Second
)

// readTuning merges the "tuning" sections of all documents.
func readTuning(roots []strict.Fields) Tuning {
	var all []strict.Fields
	for _, root := range roots {
		all = append(all, root.Get("tuning").Fields("alpha", "meter_interval", "sample", "feedback_timeout", "grant_timeout", "mark_ect", "convergence",
			"fabric_period", "fabric_timeout", "triggered_rounds"))
	}
	return Tuning{
		Alpha:           setting(all, "alpha", parseAlpha, defaultAlpha),
		MeterInterval:   setting(all, "meter_interval", strict.MeterInterval, defaultMeterInterval),
		Sample:          setting(all, "sample", parseSample, defaultSample),
		FeedbackTimeout: setting(all, "feedback_timeout", strict.Duration(500*time.Millisecond, time.Minute), defaultFeedbackTimeout),
		GrantTimeout:    setting(all, "grant_timeout", strict.Duration(2*time.Second, time.Hour), defaultGrantTimeout),
		MarkECT:         setting(all, "mark_ect", strict.Bool, true),
		Convergence:     setting(all, "convergence", strict.Duration(0, time.Minute), defaultConvergence),
		FabricPeriod:    setting(all, "fabric_period", strict.Duration(time.Second, time.Minute), defaultFabricPeriod),
		FabricTimeout:   setting(all, "fabric_timeout", strict.Duration(5*time.Second, time.Hour), defaultFabricTimeout),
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
