package store

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/testkit/seeded"
)

// A paperEtcd is just the keys of an etcd, so that the deciding code runs with no server and no clock.
type paperEtcd struct {
	t    *testing.T
	keys keyspace
}

func emptyEtcd(t *testing.T) paperEtcd { return paperEtcd{t, keyspace{}} }

func (e paperEtcd) backup() paperEtcd { return paperEtcd{e.t, maps.Clone(e.keys)} }

func (e paperEtcd) snapshot() *snapshot {
	snap, err := newSnapshot(1, maps.Clone(e.keys))
	if err != nil {
		e.t.Fatal(err)
	}
	return snap
}

func (e paperEtcd) write(u update) contents {
	uploads, changes := e.snapshot().mutations(u)
	for _, m := range slices.Concat(uploads, changes) {
		e.keys.apply(m, 1)
	}
	return u.next
}

// change puts "a=10" or deletes "a" at some second, and returns what its writer then holds.
func (e paperEtcd) change(second int64, words string) contents {
	var c Change
	for _, word := range strings.Fields(words) {
		if name, mbit, isPut := strings.Cut(word, "="); isPut {
			text := strings.Replace(guarantee(name, 0), "0Mbit", mbit+"Mbit", 1)
			c.Put = append(c.Put, document.Document{ID: policyID(name), Text: text})
		} else {
			c.Delete = append(c.Delete, policyID(name))
		}
	}
	c.Put = append(c.Put, document.Document{ID: document.ID{Kind: document.Topology, Name: "default"}, Text: site})
	snap := e.snapshot()
	return e.write(snap.update(time.Unix(second, 0), c, snap.admitted.with(c)))
}

// changeUnstamped is change by a release that keeps no stamps.
func (e paperEtcd) changeUnstamped(second int64, words string) contents {
	before := e.backup()
	added := newest(e.change(second, words).history)
	e.keys.apply(deletePrefix(stampPrefix), 1)
	for _, kv := range before.keys.under(stampPrefix) {
		e.keys[string(kv.Key)] = kv
	}
	e.keys.apply(putKey(recordKey(added.Number), strings.Replace(added.encoded, `"stamp"`, `"unknown"`, 1)), 1)
	snap := e.snapshot()
	return contents{snap.versions, snap.admitted, snap.history}
}

// recover lets controllers come back in turn. None of them may have anything to give afterwards.
func (e paperEtcd) recover(controllers ...contents) paperEtcd {
	e.t.Helper()
	now := time.Unix(1000, 0)
	for _, held := range controllers {
		if u, isNeeded := e.snapshot().recovery(now, held); isNeeded {
			e.write(u)
		}
	}
	for i, held := range controllers {
		if _, isNeeded := e.snapshot().recovery(now, held); isNeeded {
			e.t.Fatalf("controller %d would recover again", i)
		}
	}
	return e
}

// expect checks the stored policies and those in force, in the words of change, and the causes in the history.
func (e paperEtcd) expect(stored, admitted, causes string) {
	e.t.Helper()
	words := func(s set) string {
		var list []string
		for id, text := range s {
			if _, rate, found := strings.Cut(text, "min: "); found {
				mbit, _, _ := strings.Cut(rate, "Mbit")
				list = append(list, id.Name+"="+mbit)
			}
		}
		slices.Sort(list)
		return strings.Join(list, " ")
	}
	snap := e.snapshot()
	var history []string
	for _, r := range snap.history {
		history = append(history, string(r.Cause))
	}
	got := []string{words(snap.stored), words(snap.admitted), strings.Join(history, " ")}
	if want := []string{stored, admitted, causes}; !slices.Equal(got, want) {
		e.t.Errorf("stored, in force and history are %q, want %q", got, want)
	}
}

func TestRecoveryGivesTheSameInAnyOrder(t *testing.T) {
	e := emptyEtcd(t)
	early := e.change(1, "a=1 b=1")
	backup := e.backup()
	late := e.change(2, "a=2 b c=2")
	for _, order := range [][]contents{{early, late}, {late, early}} {
		emptyEtcd(t).recover(order...).expect("a=2 c=2", "a=2 c=2", "apply apply recovery")
		backup.backup().recover(order...).expect("a=2 c=2", "a=2 c=2", "apply apply recovery")
	}
	e.recover(early, late).expect("a=2 c=2", "a=2 c=2", "apply apply")
}

func TestRecoveryKeepsWhatWasWrittenSinceTheLoss(t *testing.T) {
	held := emptyEtcd(t).change(1, "a=1 b=1")
	e := emptyEtcd(t)
	e.change(2, "b=2 c=2")
	e.recover(held).expect("a=1 b=2 c=2", "a=1 b=2 c=2", "apply recovery")
}

func TestAClockThatGoesBackUndoesNothing(t *testing.T) {
	e := emptyEtcd(t)
	early := e.change(100, "a=1")
	middle := e.change(50, "a=2")
	e.changeUnstamped(20, "a=3")
	e.recover(early, middle).expect("a=3", "a=3", "apply apply apply")
}

func TestSetsThatOverbookTogetherAreBothKept(t *testing.T) {
	larger := emptyEtcd(t).change(1, "a=50 b=1")
	e := emptyEtcd(t)
	smaller := e.change(2, "c=50")
	e.recover(larger).expect("a=50 b=1 c=50", "a=50 b=1", "apply recovery")
	emptyEtcd(t).recover(larger, smaller).expect("a=50 b=1 c=50", "a=50 b=1", "apply recovery recovery")

	// What is not in force is held too, and outlives a second loss.
	snap := e.snapshot()
	emptyEtcd(t).recover(contents{snap.versions, snap.admitted, snap.history}).expect("a=50 b=1 c=50", "a=50 b=1", "apply recovery recovery")
}

func TestRecoveryBesideDirectWrites(t *testing.T) {
	e := emptyEtcd(t)
	e.change(1, "a=1 b=1")
	restored, emptied := e.backup(), emptyEtcd(t)
	held := e.change(2, "a=2")
	for _, each := range []paperEtcd{restored, emptied} {
		each.keys.apply(putKey(documentKey(policyID("a")), guarantee("a", 7)), 1)
		each.keys.apply(putKey(documentKey(policyID("b")), guarantee("b", 7)), 1)
	}
	emptied.recover(held).expect("a=7 b=7", "a=2 b=1", "apply apply recovery")
	restored.recover(held).expect("a=2 b=7", "a=2 b=1", "apply apply recovery")
}

func TestWritesWithoutStampsAreOrderedByTheHistory(t *testing.T) {
	e := emptyEtcd(t)
	first := e.changeUnstamped(1, "a=1 b=1")
	backup := e.backup()
	second := e.change(2, "c=2")
	third := e.changeUnstamped(3, "a=3 b c=3")
	last := e.changeUnstamped(4, "a=1") // back to the text that the stored stamp names
	e.recover(first, second, third).expect("a=1 c=3", "a=1 c=3", "apply apply apply apply")
	backup.recover(third, first, last, second).expect("a=1 c=3", "a=1 c=3", "apply apply apply apply recovery")
}

func TestOnlyOldDeletionsAreForgotten(t *testing.T) {
	v := versions{policyID("kept"): {0, site}}
	for i := range keptDeletions + 1 {
		v[policyID(fmt.Sprint("single", i))] = version{stamp: int64(i)}
		v[policyID(fmt.Sprint("together", i))] = version{stamp: keptDeletions}
	}
	held := maps.Clone(v)
	v.forgetOldDeletions()
	if _, known := v[policyID("single0")]; known || len(v) != len(held)-1 {
		t.Errorf("%d of %d are left", len(v), len(held))
	}
	if _, taken := v.merge(held); len(taken) > 0 {
		t.Errorf("%v would be written back for ever", taken)
	}
	stale := versions{policyID("single0"): {-1, site}}
	if merged, taken := stale.merge(held); !slices.Contains(taken, policyID("single0")) || merged[policyID("single0")].text != "" {
		t.Error("an old deletion was not carried out")
	}
}

func TestAMergeKeepsTheLatestOfEachDocument(t *testing.T) {
	seeded.Check(t, 200, func(t *rapid.T) {
		holders, latest := make([]versions, 4), versions{}
		for i := range holders {
			holders[i] = versions{}
		}
		for stamp := range rapid.Int64Range(1, 20).Draw(t, "changes") {
			id := policyID(rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "name"))
			latest[id] = version{stamp, rapid.SampledFrom([]string{"", "x", "y"}).Draw(t, "text")}
			rapid.SampledFrom(holders).Draw(t, "holder")[id] = latest[id]
		}
		var merged versions
		for _, held := range rapid.Permutation(holders).Draw(t, "order") {
			merged, _ = merged.merge(held)
		}
		if !maps.Equal(merged, latest) {
			t.Fatalf("got %v, want %v", merged, latest)
		}
	})
}
