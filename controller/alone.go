package controller

import (
	"context"
	"crypto/rand"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/internal/loop/joining"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/internal/report/warning"
	"github.com/parley-sdn/parley/store"
)

// RunAlone is Run for the controller inside an agent that runs alone. It has no store, no switches
// and no peers, so its Config needs just Agents.
//
// watch stands in for Store.Watch. Its States need a Policy from policy.LoadAlone, a Revision, and Rejected.
func (c *Controller) RunAlone(ctx context.Context, watch func(ctx context.Context, report func(store.State))) error {
	secret := rand.Text()
	post := func(s store.State) {
		s.Members = []store.Member{c.self}
		s.Secret = secret
		if s.Policy != nil {
			s.Joined = joining.Resolve(s.Policy, nil) // no host joins one that runs alone
		}
		c.inbox.postState(s)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return c.serveGRPC(ctx) })
	group.Go(func() error {
		watch(ctx, post)
		return nil
	})
	now := time.Now()
	l := &loop{Controller: c, site: site.New(now), started: now}
	l.run(ctx)
	return group.Wait()
}

// statusAlone adapts the status to a host that runs alone. Its one rack has no limit, and stands for that host.
//
// In a site, the author of a document hears of what has no effect when applying it. Here the status tells that.
func (v *view) statusAlone(status api.Status) api.Status {
	status.Alone = true
	for i, w := range status.Warnings {
		if warning.Is(w, warning.BadDocument) {
			status.Warnings[i].Subject = "the agent's files"
		}
	}
	if v.site != nil {
		capacity := v.site.Racks[0].Of.Hosts[0].Capacities()
		status.Racks[0].Capacity = new(capacity.Lower())
		status.Racks[0].CapacityByDirection = endpoint.ByDirection(capacity)
		status.Warnings = withoutRepeats(append(status.Warnings, warning.Of(v.site.Policy)...))
	}
	return status
}
