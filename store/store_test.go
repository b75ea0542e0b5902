package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

const site = `# 90 usable
{kind: topology, version: 1, racks: [{name: r, rate: 100Mbit, hosts: [{name: h, rate: 1Gbit}]}]}
`

func guarantee(name string, mbit int) string {
	return fmt.Sprintf("{kind: policy, version: 1, name: %s, services: [{name: %[1]s, rack: {min: %dMbit}}]}\n", name, mbit)
}

func policyID(name string) document.ID { return document.ID{Kind: document.Policy, Name: name} }

// etcd is a real server. Its directory is short enough for a socket.
type etcd struct {
	*Store
	dir string
}

func start(t *testing.T) *etcd {
	dir, err := os.MkdirTemp("", "store")
	if err != nil {
		t.Fatal(err)
	}
	e := &etcd{dir: dir}
	e.open(t)
	t.Cleanup(func() {
		e.Close()
		os.RemoveAll(dir)
	})
	return e
}

func (e *etcd) socket() string { return "unix:" + filepath.Join(e.dir, "sock") }

func (e *etcd) open(t *testing.T) {
	var err error
	e.Store, err = Embed(t.Context(), e.dir, e.socket())
	if err != nil {
		t.Fatal(err)
	}
}

func (e *etcd) connect(t *testing.T) *Store {
	s, err := Connect([]string{e.socket()}, nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

// write does what etcdctl does.
func (e *etcd) write(t *testing.T, key, text string) {
	if _, err := e.client.Put(t.Context(), key, text); err != nil {
		t.Fatal(err)
	}
}

func put(s *Store, texts ...string) (Result, error) {
	docs, err := document.Read(document.File{Name: "new.yaml", Data: []byte(strings.Join(texts, "---\n"))})
	if err != nil {
		return Result{}, err
	}
	return s.Apply(context.Background(), Change{Put: docs})
}

func mustPut(t *testing.T, s *Store, texts ...string) Result {
	t.Helper()
	result, err := put(s, texts...)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

// watch returns a function that waits until the services in force are the
// given ones, and the complaint about the stored set contains the given text.
func watch(t *testing.T, s *Store) (expect func(services, complaint string), stop func()) {
	var state atomic.Pointer[State]
	var running sync.WaitGroup
	ctx, cancel := context.WithCancel(t.Context())
	running.Go(func() { s.Watch(ctx, func(s State) { state.Store(&s) }) })
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	return func(services, complaint string) {
		t.Helper()
		labtest.Eventually(t, func() error {
			s := state.Load()
			if s == nil || s.Policy == nil {
				return errors.New("no policy")
			}
			var paths []string
			for _, service := range s.Policy.Services {
				paths = append(paths, service.Path)
			}
			trouble := errors.Join(s.Rejected, s.Outage)
			if got := strings.Join(paths, " "); got != services || (trouble == nil) != (complaint == "") || !strings.Contains(fmt.Sprint(trouble), complaint) {
				return fmt.Errorf("in force: %s, with %s; want %s, with %q", got, fmt.Sprint(trouble), services, complaint)
			}
			return nil
		})
	}, stop
}

func TestDocumentsAreKeptAsWritten(t *testing.T) {
	e := start(t)
	first := mustPut(t, e.Store, site, guarantee("a", 10))
	if again := mustPut(t, e.Store, site); again.Revision != first.Revision || again.Number != 0 || again.Edits[0].Before != site {
		t.Errorf("an unchanged document gave %+v after revision %d", again, first.Revision)
	}
	e.Close()
	e.open(t)
	reply, err := e.client.Get(t.Context(), "/parley/v1/topologies/default")
	if err != nil || len(reply.Kvs) != 1 || string(reply.Kvs[0].Value) != site {
		t.Errorf("etcd holds %v, %v", reply, err)
	}
	if _, err := Embed(t.Context(), e.dir, ""); err == nil || !strings.Contains(err.Error(), "another controller") {
		t.Errorf("a second server on the directory: %v", err)
	}
}

func TestARefusedChangeStoresNothing(t *testing.T) {
	e := start(t)
	before := mustPut(t, e.Store, site, guarantee("a", 60))
	_, err := put(e.Store, guarantee("fits", 1), guarantee("b", 40))
	if !errors.As(err, new(document.Problems)) || !strings.Contains(err.Error(), "new.yaml:") {
		t.Fatalf("overbooking gave %v", err)
	}
	if _, err := e.Apply(t.Context(), Change{Delete: []document.ID{policyID("a")}, Terms: Terms{DryRun: true}}); err != nil {
		t.Fatal(err)
	}
	if _, err := e.Apply(t.Context(), Change{Delete: []document.ID{policyID("b")}}); !errors.Is(err, ErrNotFound) {
		t.Errorf("deleting what is not there gave %v", err)
	}
	if snap, err := e.read(t.Context()); err != nil || snap.revision != before.Revision {
		t.Errorf("etcd went from revision %d to %+v, %v", before.Revision, snap, err)
	}
}

func TestConcurrentChangesCannotOverbook(t *testing.T) {
	e := start(t)
	mustPut(t, e.Store, site)
	var admitted atomic.Int32
	var writers sync.WaitGroup
	for i := range 12 {
		s := e.connect(t)
		writers.Go(func() {
			if _, err := put(s, guarantee(fmt.Sprint("s", i), 20)); err == nil {
				admitted.Add(1)
			} else if !errors.As(err, new(document.Problems)) {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	snap, err := e.read(t.Context())
	if err != nil || admitted.Load() != 4 || len(snap.stored) != 5 || len(snap.admitted) != 5 {
		t.Errorf("%d guarantees of 20 were admitted on 90; etcd holds %+v, %v", admitted.Load(), snap, err)
	}
}

func TestABadDirectWriteLeavesTheLastGoodSetInForce(t *testing.T) {
	e := start(t)
	expect, stop := watch(t, e.Store)
	expect("default", "")
	mustPut(t, e.Store, site)
	e.write(t, "/parley/v1/policies/a", guarantee("a", 60))
	expect("a default", "")

	for text, complaint := range map[string]string{
		guarantee("a", 100): "rack r", "services: [": "policy/a:", guarantee("z", 1): "policy/z", "": "found 0", "\xff": "UTF-8",
	} {
		e.write(t, "/parley/v1/policies/a", text)
		expect("a default", complaint)
	}
	stop()
	e.Close()
	e.open(t)
	expect, _ = watch(t, e.Store)
	expect("a default", "policy/a")

	// Others can go on, within what the last good set leaves.
	if _, err := put(e.Store, guarantee("b", 40)); err == nil {
		t.Error("the set in force was overbooked")
	}
	if result := mustPut(t, e.Store, guarantee("b", 30)); result.Rejected == nil {
		t.Error("the bad document went unmentioned")
	}
	expect("a b default", "policy/a")
	if _, err := e.Apply(t.Context(), Change{Delete: []document.ID{policyID("a")}}); err != nil {
		t.Fatal(err)
	}
	expect("b default", "")
}

func TestManyAndLargeDocumentsAreOneTransaction(t *testing.T) {
	e := start(t)
	texts := []string{site}
	for i := range 300 {
		texts = append(texts, guarantee(fmt.Sprint("s", i), 0))
	}
	for i := range 3 {
		texts[i] += "#" + strings.Repeat("x", document.MaxSize-200) + "\n"
	}
	result := mustPut(t, e.connect(t), texts...)
	list, err := e.List(t.Context(), document.Policy)
	if err != nil || len(list) != 300 {
		t.Fatal(len(list), err)
	}
	var change Change
	for _, entry := range list {
		change.Delete = append(change.Delete, entry.ID)
		if entry.Revision != result.Revision {
			t.Fatalf("%s has revision %d, want %d", entry.ID, entry.Revision, result.Revision)
		}
	}
	if _, err := e.Apply(t.Context(), change); err != nil {
		t.Fatal(err)
	}
	if reply, err := e.client.Get(t.Context(), textPrefix, clientv3.WithPrefix(), clientv3.WithCountOnly()); err != nil || reply.Count != 1 {
		t.Errorf("texts that are left: %v, %v", reply, err)
	}
}

func TestAWatchOutlivesEtcd(t *testing.T) {
	e := start(t)
	remote := e.connect(t)
	mustPut(t, remote, site, guarantee("a", 1))
	expect, _ := watch(t, remote)
	expect("a default", "")
	e.Close()
	if _, err := put(remote, guarantee("b", 1)); !errors.Is(err, ErrUnavailable) || !strings.Contains(err.Error(), e.socket()+": ") || !strings.Contains(err.Error(), "connect: ") {
		t.Errorf("a write without etcd gave %v", err)
	}
	expect("a default", "etcd is unavailable")
	e.open(t)
	mustPut(t, e.Store, guarantee("c", 1))
	expect("a c default", "")
}

func TestAnEtcdThatLostEverythingGetsTheDocumentsBack(t *testing.T) {
	e := start(t)
	mustPut(t, e.Store, site, guarantee("a", 1))
	expect, _ := watch(t, e.connect(t))
	expect("a default", "")
	if _, err := e.client.Delete(t.Context(), root, clientv3.WithPrefix()); err != nil {
		t.Fatal(err)
	}
	labtest.Eventually(t, func() error {
		_, err := e.Get(t.Context(), policyID("a"))
		return err
	})
	expect("a default", "")

	snap, err := e.read(t.Context())
	if err != nil || newest(snap.history).Cause != Recovered {
		t.Fatalf("the history has %+v, %v", snap.history, err)
	}
	if _, err := e.Apply(t.Context(), Change{Delete: slices.Collect(maps.Keys(snap.stored))}); err != nil {
		t.Fatal(err)
	}
	expect("default", "")
}

func TestAWatchOutlivesCompaction(t *testing.T) {
	e := start(t)
	first := mustPut(t, e.Store, site)
	mustPut(t, e.Store, guarantee("a", 10))
	if _, err := e.client.Compact(t.Context(), mustPut(t, e.Store, guarantee("b", 10)).Revision, clientv3.WithCompactPhysical()); err != nil {
		t.Fatal(err)
	}
	behind := watcher{Store: e.connect(t), state: State{Revision: first.Revision}}
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	behind.await(ctx)
	if behind.refresh(ctx) != nil || behind.state.Policy.Service("b") == nil {
		t.Errorf("it has come to %+v", behind.state)
	}
}
