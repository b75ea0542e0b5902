package store

import (
	"fmt"
	"testing"

	"github.com/parley-sdn/parley/internal/loop/joining"
	"github.com/parley-sdn/parley/internal/testkit/etcdtest"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/units"
)

const openRack = "{kind: topology, version: 1, racks: {name: r, subnets: 10.0.0.0/16}}"

func saveHosts(t *testing.T, s *Store, rate units.Rate, names ...string) {
	t.Helper()
	records := map[string]*joining.Record{}
	for _, name := range names {
		records[name] = nil
		if rate > 0 {
			records[name] = &joining.Record{Rack: "r", Rate: rate}
		}
	}
	_, err := s.SaveHosts(t.Context(), records)
	must(t, err)
}

func TestJoinedHostsAreAdmittedAndLeaveNoHistory(t *testing.T) {
	t.Parallel()
	e := start(t)
	mustPut(t, e.Store, openRack)
	var names []string
	for i := range 4000 { // more than one request takes
		names = append(names, fmt.Sprint("h", i))
	}
	saveHosts(t, e.Store, units.Gbit, names...)
	saveHosts(t, e.Store, 100*units.Mbit, "slow")
	e.write(t, hostPrefix+"damaged", "{")
	if history, err := e.History(t.Context()); len(history) != 1 {
		t.Errorf("the history is %v, %v", history, err)
	}

	const promise = "{kind: policy, version: 1, services: {name: db, match: {port: 1}, machine: {min: 500Mbit}}}"
	if _, err := put(e.Store, promise); !mentions(err, "on host slow (joined") {
		t.Errorf("a promise that a joined host cannot keep got %v", err)
	}
	saveHosts(t, e.Store, 0, "slow")
	result := mustPut(t, e.Store, promise)
	if hosts := len(result.Policy.Topology.HostNames()); hosts != len(names) || !mentions(result.Joined.LeftOut["damaged"], "damaged") {
		t.Errorf("%d hosts are in force, and %v left out", hosts, result.Joined.LeftOut)
	}
}

func TestJoinedHostsAreGivenBackToAnEtcdThatLostThem(t *testing.T) {
	t.Parallel()
	server := etcdtest.New(t).Start()
	w := watcher{Store: dial(t, server, Config{})}
	expect := func(want string) {
		t.Helper()
		labtest.Eventually(t, func() error { return w.refresh(t.Context()) })
		restarted := watcher{Store: dial(t, server, Config{})}
		must(t, restarted.refresh(t.Context()))
		for _, state := range []State{w.stateWithHosts(), restarted.stateWithHosts()} {
			if got := fmt.Sprint(state.Policy.Topology.HostNames()); got != want {
				t.Fatalf("got %s, want %s", got, want)
			}
		}
	}
	mustPut(t, w.Store, openRack)
	saveHosts(t, w.Store, units.Gbit, "a", "b")
	backup := server.Backup()
	saveHosts(t, w.Store, units.Gbit, "c")
	saveHosts(t, w.Store, 0, "a")
	expect("[b c]")

	server.Restore(backup)
	server.Start()
	expect("[b c]")

	server.Empty()
	server.Start()
	expect("[b c]")

	server.Ctl("del", hostPrefix+"b")
	expect("[c]")
}
