package experiment

import (
	"context"
	"sync"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/report/warning"
)

// watchPromises notes the controller's warnings of broken promises, until the trial ends.
func (t *trial) watchPromises() {
	// Each such warning stays for 3 s or more. Asking more often would disturb the measurement.
	const askEvery = 2 * time.Second
	noted := map[string]bool{}
	ask := func() {
		status, err := t.lab.Client().Status(t.ctx)
		if err != nil && t.ctx.Err() == nil {
			status.Warnings = []api.Warning{warning.NoController.About("the site", "its status could not be read: "+err.Error())}
		}
		for _, w := range status.Warnings {
			matters := err != nil || warning.IsBrokenPromise(w)
			if matters && !noted[w.Code] {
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
