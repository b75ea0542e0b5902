package experiment

import (
	"context"
	"sync"
	"time"

	"github.com/parley-sdn/parley/internal/warning"
)

// watchPromises notes the controller's warnings of broken promises, until the trial ends.
func (t *trial) watchPromises() {
	// Each such warning stays for 3 s or more. Asking more often would disturb the measurement.
	const askEvery = 2 * time.Second
	noted := map[string]bool{}
	ask := func() {
		status, _ := t.lab.Client().Status(t.ctx) // if the controller is gone, the figures show it
		for _, w := range status.Warnings {
			if warning.Is(w, warning.OverLimit, warning.UnderGuarantee, warning.UnseenTraffic, warning.NoFeedback) && !noted[w.Code] {
				noted[w.Code] = true
				t.result.Warnings = append(t.result.Warnings, Warning{t.scheme, w})
			}
		}
	}

	ctx, cancel := context.WithCancel(t.ctx)
	var asking sync.WaitGroup
	asking.Go(func() {
		for ctx.Err() == nil {
			select {
			case <-time.After(askEvery):
			case <-ctx.Done():
			}
			ask()
		}
	})
	t.closers = append(t.closers, func() {
		cancel()
		asking.Wait()
	})
}
