package store

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/testkit/etcdtest"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

func TestADeletedSecretIsReplacedAndALostOneIsGivenBack(t *testing.T) {
	t.Parallel()
	server := etcdtest.New(t).Start()
	w := watcher{Store: dial(t, server, Config{})}
	mustPut(t, w.Store, site)
	must(t, w.refresh(t.Context()))
	first := w.state.Secret

	server.Ctl("del", secretKey)
	must(t, w.refresh(t.Context()))
	second := w.state.Secret
	if second == first {
		t.Error("the deleted secret came back")
	}

	server.Empty()
	server.Start()
	labtest.Eventually(t, func() error { return w.refresh(t.Context()) })
	if w.state.Secret != second {
		t.Error("the lost secret was not given back")
	}
}

func TestAnExpiryThatAFullEtcdRefusesChangesThePolicyOnce(t *testing.T) {
	t.Parallel()
	server := etcdtest.New(t).Start()
	s := dial(t, server, Config{})
	mustPut(t, s, site)
	server.Ctl("put", secretKey, "any")
	server.Ctl("put", documentKey(policyID("late")), reservation("late", 1, -time.Second))
	server.SetFull(true)

	var states []State
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	s.Watch(ctx, func(state State) {
		states = append(states, state)
		if len(states) == 2 {
			cancel()
		}
	})
	last := states[len(states)-1]
	if !errors.Is(last.Outage, ErrFull) || len(last.Policy.Reservations) > 0 {
		t.Fatalf("the state is %+v", last)
	}
	if last.Policy != states[0].Policy {
		t.Error("the same documents gave a new Policy")
	}
}

func TestADirectDeletionOfWhatARecoveryCouldNotAdmitLasts(t *testing.T) {
	t.Parallel()
	server := etcdtest.New(t).Start()
	larger, smaller := dial(t, server, Config{}), dial(t, server, Config{})
	loseAll := func() { server.Ctl("del", "--prefix", root) }
	mustPut(t, larger, site, guarantee("a", 50), guarantee("b", 1))
	loseAll()
	mustPut(t, smaller, site, guarantee("c", 50))
	w := watcher{Store: larger}
	must(t, w.refresh(t.Context()))
	if w.state.Rejected == nil {
		t.Fatal("the two sets should overbook together")
	}
	server.Ctl("del", documentKey(policyID("c")))
	must(t, w.refresh(t.Context()))

	loseAll()
	for _, s := range []*Store{smaller, larger} {
		_, err := s.load(t.Context())
		must(t, err)
	}
	if _, isBack := inEtcd(t, larger)[policyID("c")]; isBack {
		t.Error("the deleted document came back")
	}
}

func TestTheEpochGrowsThoughEtcdIsEmptied(t *testing.T) {
	t.Parallel()
	server := etcdtest.New(t).Start()
	w := watcher{Store: dial(t, server, Config{})}
	mustPut(t, w.Store, site)
	for mbit := range 10 { // more revisions than it takes to give the documents back
		mustPut(t, w.Store, guarantee("a", mbit+1))
	}
	must(t, w.refresh(t.Context()))
	before := w.state.Epoch

	server.Empty()
	server.Start()
	labtest.Eventually(t, func() error { return w.refresh(t.Context()) })
	if w.state.Epoch <= before {
		t.Errorf("the epoch went from %d to %d", before, w.state.Epoch)
	}
	newcomer := watcher{Store: dial(t, server, Config{})}
	must(t, newcomer.refresh(t.Context()))
	if newcomer.state.Epoch != w.state.Epoch {
		t.Errorf("a new controller has the epoch %d, and the old one %d", newcomer.state.Epoch, w.state.Epoch)
	}
}
