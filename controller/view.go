package controller

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/report/insight"
	"github.com/parley-sdn/parley/internal/report/warning"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/store"
)

const renewBefore = 30 * 24 * time.Hour

// A view is what the last round left for readers, of this controller's own racks and switches. It is read-only.
type view struct {
	self           string
	displaced      bool
	expires        time.Time // its certificate, if it has one
	state          store.State
	assignment     *assignment   // nil until there is a policy
	site           *insight.Site // likewise
	ledger         insight.Ledger
	switches       []api.Switch
	switchWarnings []api.Warning
}

// Ready returns why the controller enforces no policy yet, or nil.
func (c *Controller) Ready() error { return c.view.Load().ready() }

func (v *view) ready() error {
	if v.site != nil {
		return nil
	}
	return cmp.Or(v.state.Outage, v.state.Rejected, errors.New("the documents are not read yet"))
}

// Await gives the documents of a revision a second to come into force, so that a writer reads what it wrote.
func (c *Controller) Await(ctx context.Context, revision int64) {
	for deadline := time.Now().Add(time.Second); c.view.Load().state.Revision < revision && ctx.Err() == nil && time.Now().Before(deadline); {
		time.Sleep(2 * time.Millisecond)
	}
}

// Policy returns the one in force, or nil.
func (c *Controller) Policy() *policy.Policy { return c.view.Load().state.Policy }

func (v *view) status() api.Status {
	status := api.Status{Revision: v.state.Revision, Controllers: []api.Controller{}, Switches: append([]api.Switch{}, v.switches...), Racks: []api.Rack{}, Warnings: []api.Warning{}}
	warn := func(more ...api.Warning) { status.Warnings = append(status.Warnings, more...) }
	if err := v.state.Outage; err != nil {
		warn(warning.NoEtcd.About("controller "+v.self, err.Error()))
	}
	if err := v.state.Rejected; err != nil {
		warn(warning.BadDocument.About("etcd", err.Error()))
	}
	if !v.expires.IsZero() && time.Until(v.expires) < renewBefore {
		warn(warning.Expiring.About("controller "+v.self, "its certificate, and those made with it, are good until "+v.expires.Format(time.DateOnly)+`; run "parley certs --renew"`))
	}
	if v.site == nil {
		return status
	}
	if v.displaced {
		warn(warning.TwoControllers.About("controller "+v.self, "a later process has taken this name; give each its own --name"))
	}
	status.ObserveOnly = v.site.Policy.Topology.ObserveOnly
	warn(warning.Mode(v.site.Policy)...)
	warn(v.switchWarnings...)
	for _, r := range v.site.Racks {
		status.Racks = append(status.Racks, r.Status)
		warn(r.Warnings...)
	}
	return status
}
