package controller

import (
	"cmp"
	"errors"
	"slices"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/internal/endpoint"
	"github.com/parley-sdn/parley/internal/warning"
	"github.com/parley-sdn/parley/store"
)

// A view is what the last round left for readers. It is read-only.
type view struct {
	state          store.State
	outcomes       []*site.Outcome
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

// Allocations returns what each active endpoint gets now.
func (c *Controller) Allocations() api.Allocations {
	all := []api.Endpoint{}
	for _, o := range c.view.Load().outcomes {
		all = append(all, endpoint.List(o.Demands, o.Allocations, o.Usage)...)
	}
	return api.Allocations{Endpoints: all}
}

// Status returns the state of the switches, racks and agents.
func (c *Controller) Status() api.Status {
	v := c.view.Load()
	status := api.Status{Revision: v.state.Revision, Switches: append([]api.Switch{}, v.switches...), Racks: []api.Rack{}, Warnings: []api.Warning{}}
	if err := v.state.Outage; err != nil {
		status.Warnings = append(status.Warnings, warning.NoEtcd.About("etcd", err.Error()))
	}
	if err := v.state.Rejected; err != nil {
		status.Warnings = append(status.Warnings, warning.BadDocument.About("etcd", err.Error()))
	}
	status.Warnings = append(status.Warnings, v.switchWarnings...)
	for _, o := range v.outcomes {
		status.Racks, status.Warnings = append(status.Racks, o.Status), append(status.Warnings, o.Warnings...)
	}
	slices.SortStableFunc(status.Warnings, func(a, b api.Warning) int { return cmp.Compare(a.Severity, b.Severity) }) // critical comes first
	return status
}
