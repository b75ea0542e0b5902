package switchagent

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

const dpid = 1

// web is the lane of the fake switch's stream.
var web = lane.ID{Host: "h0", Service: "web"}

// sitePlan returns the plan for the first switch of a site whose racks have one host each. All hosts have agents.
func sitePlan(t *testing.T, racks int) *orders.Plan {
	t.Helper()
	switchList, rackList := "", ""
	for i := range racks {
		switchList += fmt.Sprintf("{name: s%d, dpid: %d},", i, dpid+i)
		rackList += fmt.Sprintf("{name: r%d, switch: s%[1]d, hosts: {name: h%[1]d, port: 1, rate: 1G}},", i)
	}
	p, _, err := policy.Check(document.File{Data: fmt.Appendf(nil, `
{kind: topology, version: 1, switches: [%s], racks: [%s]}
---
{kind: policy, version: 1, services: [{name: web, match: {port: 80}}]}`, switchList, rackList)})
	if err != nil {
		t.Fatal(err)
	}
	return &orders.Plan{Policy: p, Switch: p.Topology.Host(web.Host).Rack.Switch, Epoch: 5}
}

// limited returns a copy of a plan in which the host has no agent, so that the switch holds web to an exact limit.
func limited(plan *orders.Plan, limit units.Rate) *orders.Plan {
	next := *plan
	next.Unshaped = map[string]bool{web.Host: true}
	next.Limits = map[lane.ID]units.Rate{web: limit}
	return &next
}

// A pipeListener hands a Fleet the connections and the errors that a test sends it.
type pipeListener struct {
	conns  chan net.Conn
	errs   chan error
	closed chan struct{}
}

func (l pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case err := <-l.errs:
		return nil, err
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l pipeListener) Close() error   { close(l.closed); return nil }
func (l pipeListener) Addr() net.Addr { return nil }

type report struct {
	*orders.Reading
	urgent bool
}

// A fixture is a Fleet and a fake switch, on a fake clock.
type fixture struct {
	*Fleet
	sw       *fakeSwitch
	listener pipeListener

	reportsMu sync.Mutex
	reports   []report // since wait last returned
	latest    *orders.Reading
}

func withFleet(t *testing.T, test func(t *testing.T, f *fixture)) {
	synctest.Test(t, func(t *testing.T) {
		f := &fixture{sw: newFakeSwitch(), listener: pipeListener{make(chan net.Conn), make(chan error), make(chan struct{})}}
		f.Fleet = NewFleet(slog.New(slog.DiscardHandler), func(_ uint64, r *orders.Reading, urgent bool) {
			f.reportsMu.Lock()
			defer f.reportsMu.Unlock()
			f.reports = append(f.reports, report{r, urgent})
			f.latest = r
		})
		ctx, stop := context.WithCancel(t.Context())
		var serving sync.WaitGroup
		serving.Go(func() { _ = f.Serve(ctx, f.listener) })
		defer serving.Wait()
		defer stop()
		test(t, f)
	})
}

// connect returns the switch's end of a new connection, once the session has nothing more to do.
func (f *fixture) connect() net.Conn {
	near, far := net.Pipe()
	go f.sw.serve(far)
	f.listener.conns <- near
	synctest.Wait()
	return far
}

// start connects the switch with a plan, and forgets the changes and the reports that this causes.
func (f *fixture) start(plan *orders.Plan) net.Conn {
	f.Set(dpid, plan)
	conn := f.connect()
	f.sw.takeChanges()
	f.wait(0)
	return conn
}

// wait lets time pass, and returns the reports that have come since it last returned.
func (f *fixture) wait(d time.Duration) (reports []report) {
	time.Sleep(d)
	synctest.Wait()
	f.reportsMu.Lock()
	defer f.reportsMu.Unlock()
	reports, f.reports = f.reports, nil
	return reports
}

func (f *fixture) reading() *orders.Reading {
	f.reportsMu.Lock()
	defer f.reportsMu.Unlock()
	return f.latest
}

func (f *fixture) webUsage() lane.Usage { return f.reading().Usage.Get(web) }

func anyUrgent(reports []report) bool {
	for _, r := range reports {
		if r.urgent {
			return true
		}
	}
	return false
}
