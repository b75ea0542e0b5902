package e2e

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
)

// watchStalls returns a function that tells for how long the switches have so far forwarded nothing of a steady flood.
//
// Open vSwitch forwards for all of a lab's switches in the thread that also answers OpenFlow, so it stalls
// while a controller connects. A flood then waits and catches up, but a TCP flow loses that time.
func watchStalls(ctx context.Context, flood *traffic.Probe) (stalled func() time.Duration) {
	const shortestStall = 10 * time.Millisecond // well above the gaps between a flood's batches
	var total atomic.Int64
	go func() {
		received, since := flood.Received(), time.Now()
		var silence time.Duration
		for ctx.Err() == nil {
			time.Sleep(2 * time.Millisecond)
			looked := time.Now()
			now := flood.Received()
			if now == received {
				silence = looked.Sub(since)
				continue
			}
			if silence >= shortestStall {
				total.Add(int64(silence))
			}
			received, since, silence = now, time.Now(), 0
		}
	}()
	return func() time.Duration { return time.Duration(total.Load()) }
}
