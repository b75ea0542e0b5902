package store

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/testkit/etcdtest"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

var faultSeed = flag.Uint64("fault-seed", 1, "the seed of TestNoOrderOfFaultsLosesWhatAControllerHolds")

// knowledge is the test's own account of who has what: for each policy, the number of the last write.
// Those numbers are the true order of events, and owe nothing to stamps.
type knowledge map[string]int

func (k knowledge) learn(other knowledge) {
	for name, number := range other {
		k[name] = max(k[name], number)
	}
}

// A holder is a controller whose Watch the test steps by hand, so that a seed fixes the order of events.
type holder struct {
	watcher
	knows knowledge
}

// A trial is three controllers and one etcd.
type trial struct {
	*testing.T
	random  *rand.Rand
	server  *etcdtest.Server
	direct  *Store // stands for etcdctl, and holds nothing
	holders [3]*holder

	texts       []string // of each write, by its number; empty for a deletion
	inEtcd      knowledge
	isFull      bool
	backup      string
	inBackup    knowledge
	counts      map[string]int
	disruptions int
}

func (t *trial) restart(i int) {
	if t.holders[i] != nil {
		t.holders[i].Close()
	}
	t.holders[i] = &holder{watcher{Store: dial(t.T, t.server, Config{})}, knowledge{}}
}

// start runs etcd again, and has everyone reconnect without waiting for their backoff.
func (t *trial) start() {
	t.server.Start()
	for _, s := range []*Store{t.direct, t.holders[0].Store, t.holders[1].Store, t.holders[2].Store} {
		s.client.ActiveConnection().ResetConnectBackoff()
		labtest.Eventually(t, func() error {
			_, err := s.commit(t.Context(), nil, clientv3.OpGet(headKey))
			return err
		})
	}
}

// disrupt does one bad thing to etcd.
func (t *trial) disrupt() {
	t.disruptions++
	if t.isFull {
		t.server.SetFull(false)
		t.isFull = false
	}
	kind := []string{"stopped", "emptied", "restored", "full"}[t.random.IntN(4)]
	t.counts["etcd "+kind]++
	switch kind {
	case "stopped":
		t.server.Stop()
		t.start()
	case "emptied":
		t.server.Empty()
		t.inEtcd = knowledge{}
		t.start()
	case "restored":
		t.server.Restore(t.backup)
		t.inEtcd = maps.Clone(t.inBackup)
		t.start()
	case "full":
		t.server.SetFull(true)
		t.isFull = true
	}
}

// settle follows a call that went through: the controller and etcd now know the same, and etcd must show it.
func (t *trial) settle(h *holder) {
	t.Helper()
	t.inEtcd.learn(h.knows)
	h.knows.learn(t.inEtcd)
	want := set{}
	for name, number := range t.inEtcd {
		if t.texts[number] != "" {
			want[policyID(name)] = t.texts[number]
		}
	}
	for _, e := range inEtcd(t.T, t.direct).editsTo(want) {
		t.Fatalf("after %v, etcd has %q for %s, want %q", t.counts, e.Before, e.ID, e.After)
	}
}

func (t *trial) refresh(h *holder) {
	err := h.refresh(t.Context())
	if t.isFull && errors.Is(err, ErrFull) {
		_, err = h.load(t.Context()) // tells whether it was the recovery that failed, or a later write
	}
	if err == nil {
		t.settle(h)
	} else if !t.isFull || !errors.Is(err, ErrFull) {
		t.Fatal(err)
	}
}

// write puts or deletes a policy through a controller. With isDisrupted, etcd fails between the read and the commit.
func (t *trial) write(h *holder, isDisrupted bool) {
	name, text := t.draw()
	c := Change{Delete: []document.ID{policyID(name)}}
	if text != "" {
		docs, err := document.Read(document.File{Data: []byte(text)})
		must(t.T, err)
		c = Change{Put: docs}
	}
	// The store calls Check once it has recovered, and again for each retry.
	c.Check = func(map[document.ID]string, []Edit) error {
		t.settle(h)
		if isDisrupted {
			isDisrupted = false
			t.counts["faults within a write"]++
			t.disrupt()
		}
		return nil
	}
	_, err := h.Apply(t.Context(), c)
	switch {
	case err == nil:
		t.counts["writes acknowledged"]++
		h.knows[name] = len(t.texts) - 1
		t.settle(h)
	case t.isFull && errors.Is(err, ErrFull):
		t.counts["writes refused as full"]++
	case !errors.Is(err, ErrNotFound):
		t.Fatal(err)
	}
}

// writeDirectly does what etcdctl does, while a controller is watching.
func (t *trial) writeDirectly(h *holder) {
	t.refresh(h)
	name, text := t.draw()
	m := putKey(documentKey(policyID(name)), text)
	m.Delete = text == ""
	if t.isFull || (m.Delete && t.texts[t.inEtcd[name]] == "") {
		return
	}
	_, err := t.direct.commit(t.Context(), nil, m.op())
	must(t.T, err)
	t.counts["direct writes"]++
	t.inEtcd[name] = len(t.texts) - 1
	t.refresh(h)
}

// draw returns the next write. A quarter are deletions.
func (t *trial) draw() (name, text string) {
	name = fmt.Sprint("p", t.random.IntN(12))
	if t.random.IntN(4) > 0 {
		text = fmt.Sprintf("# write %d\n%s", len(t.texts), guarantee(name, 0))
	}
	t.texts = append(t.texts, text)
	return name, text
}

func (t *trial) step() {
	i := t.random.IntN(len(t.holders))
	switch h, chance := t.holders[i], t.random.IntN(100); {
	case chance < 45:
		t.write(h, chance < 5)
	case chance < 55:
		t.writeDirectly(h)
	case chance < 72:
		t.refresh(h)
	case chance < 82:
		t.counts["controller restarts"]++
		t.restart(i)
	case chance < 97:
		t.disrupt()
	case !t.isFull:
		t.backup = t.server.Backup()
		t.inBackup = maps.Clone(t.inEtcd)
	}
}

func TestNoOrderOfFaultsLosesWhatAControllerHolds(test *testing.T) {
	test.Parallel()
	t := &trial{T: test, random: rand.New(rand.NewPCG(*faultSeed, 0)), texts: []string{""}, inEtcd: knowledge{}, inBackup: knowledge{}, counts: map[string]int{}}
	t.server = etcdtest.New(test).Start()
	t.direct = dial(test, t.server, Config{})
	t.backup = t.server.Backup()
	for i := range t.holders {
		t.restart(i)
	}
	for t.disruptions < 200 {
		t.step()
	}
	t.server.SetFull(false)
	t.isFull = false
	for _, h := range t.holders {
		t.refresh(h)
	}
	t.Log(t.counts)
}
