package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/testkit/etcdtest"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func dial(t *testing.T, server *etcdtest.Server, c Config) *Store {
	c.Endpoints = []string{server.Endpoint()}
	s, err := Dial(c)
	must(t, err)
	s.SetLog(slog.New(slog.DiscardHandler))
	t.Cleanup(s.Close)
	return s
}

// inEtcd returns the documents under their own keys, as etcdctl sees them.
func inEtcd(t *testing.T, s *Store) set {
	t.Helper()
	found := set{}
	for _, kind := range kinds {
		reply, err := s.commit(t.Context(), nil, clientv3.OpGet(kindPrefix(kind), clientv3.WithPrefix()))
		must(t, err)
		for _, e := range keysOf(reply).entries(kind) {
			found[e.ID] = e.Text
		}
	}
	return found
}

// follow joins and watches as a controller does, and returns the latest State.
func follow(t *testing.T, s *Store, name string) (state func() State, stop func()) {
	var latest atomic.Pointer[State]
	var running sync.WaitGroup
	latest.Store(new(State))
	ctx, cancel := context.WithCancel(t.Context())
	running.Go(func() { s.Watch(ctx, func(s State) { latest.Store(&s) }) })
	running.Go(func() { s.Join(ctx, NewMember(name, "", "")) })
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	return func() State { return *latest.Load() }, stop
}

func expectState(t *testing.T, state func() State, isWanted func(State) bool) {
	t.Helper()
	labtest.Eventually(t, func() error {
		if s := state(); !isWanted(s) {
			return fmt.Errorf("the state is %+v", s)
		}
		return nil
	})
}

func isWorking(s State) bool { return s.Outage == nil && s.Trouble == nil && len(s.Members) == 1 }

func mentions(err error, text string) bool { return strings.Contains(fmt.Sprint(err), text) }

// An interceptedKV lets a test come between a Store and etcd, at each transaction.
type interceptedKV struct {
	clientv3.KV
	around func(send func() error) error
}

type interceptedTxn struct {
	clientv3.Txn
	kv interceptedKV
}

func intercept(s *Store, around func(send func() error) error) {
	s.client.KV = interceptedKV{s.client.KV, around}
}

func (k interceptedKV) Txn(ctx context.Context) clientv3.Txn { return interceptedTxn{k.KV.Txn(ctx), k} }

func (t interceptedTxn) If(guards ...clientv3.Cmp) clientv3.Txn {
	return interceptedTxn{t.Txn.If(guards...), t.kv}
}

func (t interceptedTxn) Then(ops ...clientv3.Op) clientv3.Txn {
	return interceptedTxn{t.Txn.Then(ops...), t.kv}
}

func (t interceptedTxn) Commit() (reply *clientv3.TxnResponse, err error) {
	err = t.kv.around(func() (err error) {
		reply, err = t.Txn.Commit()
		return err
	})
	return reply, err
}

var errCut = errors.New("the test has cut the connection")

// bulky returns the site and two policies that together are above etcd's limit for a request.
func bulky(mbit int) []string {
	padding := "#" + strings.Repeat("x", 800<<10) + "\n"
	return []string{site, guarantee("a", mbit) + padding, guarantee("b", mbit) + padding}
}

func setOf(t *testing.T, texts ...string) set {
	docs, err := document.Read(document.File{Data: []byte(strings.Join(texts, "---\n"))})
	must(t, err)
	return set{}.with(Change{Put: docs})
}

// Before each step of a large write in turn, the writer is cut off or etcd is emptied.
func TestALargeWriteIsWholeOrAbsentWhereverItIsCut(t *testing.T) {
	t.Parallel()
	server := etcdtest.New(t).Start()
	small := []string{site, guarantee("a", 1), guarantee("b", 1)}
	before, after := setOf(t, small...), setOf(t, bulky(2)...)
	for _, isEmptied := range []bool{false, true} {
		outcomes := map[string]int{}
		for cutAt, isReached := 1, true; isReached; cutAt++ {
			config := Config{Prefix: fmt.Sprint("/", isEmptied, cutAt)}
			writer, other := dial(t, server, config), dial(t, server, config)
			other.abandonedAfter = 0
			mustPut(t, writer, small...)
			steps := 0
			intercept(writer, func(send func() error) error {
				steps++
				if steps >= cutAt && !isEmptied {
					return errCut
				} else if steps == cutAt {
					_, err := other.client.Delete(t.Context(), root, clientv3.WithPrefix())
					must(t, err)
				}
				return send()
			})
			_, err := put(writer, bulky(2)...)
			isReached = steps >= cutAt
			if isEmptied {
				must(t, err)
				_, err = writer.load(t.Context())
				must(t, err)
			}
			want := after
			if err != nil {
				want = before
			}

			// A controller that cannot write sees the same as one that finishes the write.
			snap, err := other.read(t.Context())
			must(t, err)
			outcomes[fmt.Sprint("made ", maps.Equal(want, after), ", pending ", snap.pending != nil)]++
			_, err = other.List(t.Context(), document.Policy)
			must(t, err)
			if !maps.Equal(snap.stored, want) || !maps.Equal(snap.admitted, want) || !maps.Equal(inEtcd(t, other), want) {
				t.Fatalf("at step %d, with etcd emptied %v, the write is not whole or absent as its writer was told", cutAt, isEmptied)
			}

			// The next large write is not blocked, and leaves nothing behind.
			mustPut(t, other, bulky(3)...)
			snap, err = other.read(t.Context())
			must(t, err)
			if len(snap.keys.under(partPrefix)) > 0 || snap.pending != nil || snap.keys[stagingKey] != nil || len(snap.texts) != len(small) {
				t.Fatalf("a cut at step %d has left keys behind", cutAt)
			}
		}
		t.Logf("with etcd emptied %v: %v", isEmptied, outcomes)
		if !isEmptied && len(outcomes) != 3 {
			t.Error("the cuts should come before the commit, after it, and after the end")
		}
	}
}

func TestFinishingAWriteSparesALaterDirectOne(t *testing.T) {
	t.Parallel()
	server := etcdtest.New(t).Start()
	writer, other := dial(t, server, Config{}), dial(t, server, Config{})
	intercept(writer, func(send func() error) error {
		if snap, err := other.read(t.Context()); err != nil || snap.pending != nil {
			return errCut
		}
		return send()
	})
	mustPut(t, writer, bulky(1)...)
	server.Ctl("put", documentKey(policyID("a")), guarantee("a", 7))
	want := setOf(t, site, guarantee("a", 7), bulky(1)[2])

	server.SetFull(true)
	snap, err := other.load(t.Context())
	must(t, err)
	if !errors.Is(snap.unfinished, ErrFull) || !maps.Equal(snap.stored, want) {
		t.Errorf("a full etcd does not show the committed write; finishing gave %v", snap.unfinished)
	}
	server.SetFull(false)
	_, err = other.load(t.Context())
	must(t, err)
	if !maps.Equal(inEtcd(t, other), want) {
		t.Error("the finished write differs")
	}
}

func TestLargeWritesAtOnceAllArrive(t *testing.T) {
	t.Parallel()
	server := etcdtest.New(t).Start()
	var writers sync.WaitGroup
	for i := range 3 {
		s := dial(t, server, Config{})
		writers.Go(func() {
			if _, err := put(s, bulky(i+1)...); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	s := dial(t, server, Config{})
	if history, err := s.History(t.Context()); len(history) != 3 {
		t.Errorf("the history has %v, %v", history, err)
	}
}

func TestTheMostDocumentsAreAppliedRecoveredAndRolledBack(t *testing.T) {
	t.Parallel()
	const most = 10_000
	server := etcdtest.New(t).Start()
	s := dial(t, server, Config{Prefix: strings.Repeat("p", maxPrefixBytes)})
	longestNames := func(from, to int) (texts []string) {
		for i := from; i < to; i++ {
			texts = append(texts, fmt.Sprintf("{kind: policy, version: 1, name: p%062d, services: []}\n", i))
		}
		return texts
	}
	mustPut(t, s, site)
	mustPut(t, s, longestNames(1, most)...)
	if _, err := put(s, longestNames(most, most+most/5)...); !errors.Is(err, ErrTooLarge) {
		t.Errorf("too many documents gave %v", err)
	}
	server.Empty()
	server.Start()
	_, err := s.load(t.Context())
	must(t, err)
	if count := len(inEtcd(t, s)); count != most {
		t.Errorf("%d documents came back", count)
	}
	_, err = s.Rollback(t.Context(), Rollback{})
	must(t, err)
	if count := len(inEtcd(t, s)); count != 1 {
		t.Errorf("%d documents are left", count)
	}
}

func TestTheLargestDocumentsAreAppliedRecoveredAndRolledBack(t *testing.T) {
	t.Parallel()
	const fillARequest = 16
	server := etcdtest.New(t).Start()
	s := dial(t, server, Config{Prefix: strings.Repeat("p", maxPrefixBytes)})
	var filling, emptying Change
	for i := range fillARequest {
		text := guarantee(fmt.Sprint("s", i), 0) + "#"
		docs, err := document.Read(document.File{Data: []byte(text + strings.Repeat("x", document.MaxSize-len(text)))})
		must(t, err)
		filling.Put = append(filling.Put, docs...)
		emptying.Delete = append(emptying.Delete, docs[0].ID)
	}
	for _, c := range []Change{filling, emptying} {
		_, err := s.Apply(t.Context(), c)
		must(t, err)
	}
	server.Empty()
	server.Start()
	labtest.Eventually(t, func() error {
		_, err := s.load(t.Context())
		return err
	})
	// This controller holds nothing, so the texts must come from the recovered history.
	_, err := dial(t, server, Config{Prefix: strings.Repeat("p", maxPrefixBytes)}).Rollback(t.Context(), Rollback{})
	must(t, err)
	if !maps.Equal(inEtcd(t, s), set{}.with(filling)) {
		t.Error("the documents did not come back")
	}
}

func TestAWriteDuringAnOutageComesAfterTheRecovery(t *testing.T) {
	t.Parallel()
	server := etcdtest.New(t).Start()
	s := dial(t, server, Config{})
	mustPut(t, s, site, guarantee("a", 1))
	mustPut(t, s, guarantee("a", 2))
	server.Empty()
	written := make(chan error)
	go func() {
		_, err := put(s, guarantee("b", 1))
		for errors.Is(err, ErrUnavailable) { // the first attempt may still meet the old connection
			_, err = put(s, guarantee("b", 1))
		}
		written <- err
	}()
	server.Start()
	must(t, <-written)
	if got := inEtcd(t, s); !maps.Equal(got, setOf(t, site, guarantee("a", 2), guarantee("b", 1))) {
		t.Errorf("etcd has %v", got)
	}
	// A controller that holds nothing finds the history in etcd.
	_, err := dial(t, server, Config{}).Rollback(t.Context(), Rollback{To: 1})
	must(t, err)
	if got := inEtcd(t, s); !maps.Equal(got, setOf(t, site, guarantee("a", 1))) {
		t.Errorf("after a rollback, etcd has %v", got)
	}
}

func TestAUserNeedsOnlyItsPrefix(t *testing.T) {
	t.Parallel()
	const password, rootUser = "open sesame", "--user=root:open sesame"
	server := etcdtest.New(t, "--auth-token-ttl", "1", "--bcrypt-cost", "4").Start()
	server.RequirePasswords("east", password, "/east"+root)
	backup := filepath.Join(t.TempDir(), "backup")
	server.Ctl(rootUser, "snapshot", "save", backup)
	server.Stop()

	s := dial(t, server, Config{Prefix: "/east/", User: "east", Password: password})
	state, stop := follow(t, s, "c1")
	server.Start()
	expectState(t, state, isWorking)
	mustPut(t, s, bulky(1)...)
	server.Ctl(rootUser, "put", "/east/parley/v1/policies/direct", guarantee("direct", 1))
	expectState(t, state, func(s State) bool { return s.Policy.Service("direct") != nil })
	stop()

	time.Sleep(2200 * time.Millisecond) // etcd looks once a second for tokens that have been idle too long
	mustPut(t, s, guarantee("c", 1))

	for complaint, c := range map[string]Config{
		"invalid user ID or password": {Prefix: "/east", User: "east", Password: "wrong"},
		"role must read and write":    {Prefix: "/west", User: "east", Password: password},
		"give --etcd-user":            {Prefix: "/east"},
	} {
		if _, err := put(dial(t, server, c), site); !errors.Is(err, ErrUnavailable) || !mentions(err, complaint) {
			t.Errorf("got %v, want %q", err, complaint)
		}
	}

	// The token is from after the backup, and an emptied etcd has no users at all.
	for _, lose := range []func(){func() { server.Restore(backup) }, server.Empty} {
		lose()
		server.Start()
		state, stop = follow(t, s, "c1")
		expectState(t, state, func(s State) bool { return isWorking(s) && s.Policy.Service("c") != nil })
		stop()
	}
}

// A refusingLease stands for an etcd that grants no lease, and a refusingWatcher for one that ends every watch.
type (
	refusingLease   struct{ clientv3.Lease }
	refusingWatcher struct{ clientv3.Watcher }
)

func (refusingLease) Grant(context.Context, int64) (*clientv3.LeaseGrantResponse, error) {
	return nil, errCut
}

func (refusingWatcher) Watch(context.Context, string, ...clientv3.OpOption) clientv3.WatchChan {
	ended := make(chan clientv3.WatchResponse)
	close(ended)
	return ended
}

func TestALeaseOrAWatchThatKeepsFailingIsReported(t *testing.T) {
	t.Parallel()
	server := etcdtest.New(t).Start()
	noLease, noWatch := dial(t, server, Config{}), dial(t, server, Config{})
	noLease.client.Lease = refusingLease{noLease.client.Lease}
	noWatch.client.Watcher = refusingWatcher{noWatch.client.Watcher}
	withoutLease, _ := follow(t, noLease, "c1")
	withoutWatch, _ := follow(t, noWatch, "c2")
	expectState(t, withoutLease, func(s State) bool { return errors.Is(s.Trouble, errCut) && mentions(s.Trouble, "lease") })
	expectState(t, withoutWatch, func(s State) bool { return mentions(s.Trouble, "cannot watch") })
}
