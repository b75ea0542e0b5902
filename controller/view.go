package controller

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/insight"
	"github.com/parley-sdn/parley/internal/version"
	"github.com/parley-sdn/parley/internal/warning"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/store"
)

// A view is what the last round left for readers. It is read-only.
type view struct {
	state          store.State
	site           *insight.Site // nil until there is a policy
	ledger         insight.Ledger
	switches       []api.Switch
	switchWarnings []api.Warning
}

// Ready returns why the controller enforces no policy yet, or nil.
func (c *Controller) Ready() error {
	state := c.view.Load().state
	if state.Policy != nil {
		return nil
	}
	return cmp.Or(state.Outage, state.Rejected, errors.New("the documents are not read yet"))
}

// Await gives the documents of a revision a second to come into force, so that a writer reads what it wrote.
func (c *Controller) Await(ctx context.Context, revision int64) {
	for deadline := time.Now().Add(time.Second); c.view.Load().state.Revision < revision && ctx.Err() == nil && time.Now().Before(deadline); {
		time.Sleep(2 * time.Millisecond)
	}
}

// Policy returns the one in force, or nil.
func (c *Controller) Policy() *policy.Policy { return c.view.Load().state.Policy }

// Site returns the last round of every rack, or the error of Ready.
func (c *Controller) Site() (*insight.Site, error) {
	if site := c.view.Load().site; site != nil {
		return site, nil
	}
	return nil, cmp.Or(c.Ready(), errors.New("the documents are not read yet"))
}

// Status returns the state of the controllers, switches, racks and agents.
func (c *Controller) Status() api.Status {
	v := c.view.Load()
	status := v.status()
	status.Controllers = []api.Controller{{Name: c.config.Name, Version: version.Get(), Racks: len(status.Racks), Fabric: true}}
	return status
}

func (v *view) status() api.Status {
	status := api.Status{Revision: v.state.Revision, Switches: append([]api.Switch{}, v.switches...), Racks: []api.Rack{}, Warnings: []api.Warning{}}
	if err := v.state.Outage; err != nil {
		status.Warnings = append(status.Warnings, warning.NoEtcd.About("etcd", err.Error()))
	}
	if err := v.state.Rejected; err != nil {
		status.Warnings = append(status.Warnings, warning.BadDocument.About("etcd", err.Error()))
	}
	if v.site != nil {
		status.ObserveOnly = v.site.Policy.Topology.ObserveOnly
		status.Warnings = slices.Concat(status.Warnings, warning.Mode(v.site.Policy), v.switchWarnings)
		for _, r := range v.site.Racks {
			status.Racks, status.Warnings = append(status.Racks, r.Status), append(status.Warnings, r.Warnings...)
		}
	}
	status.Warnings = append([]api.Warning{}, status.Warnings...)
	slices.SortStableFunc(status.Warnings, func(a, b api.Warning) int { return cmp.Compare(a.Severity, b.Severity) }) // critical comes first
	return status
}
