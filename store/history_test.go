package store

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

func (e *etcd) apply(t *testing.T, texts ...string) {
	t.Helper()
	if _, err := put(e.Store, texts...); err != nil {
		t.Fatal(err)
	}
}

// expectPolicies waits until just these policies are stored.
func (e *etcd) expectPolicies(t *testing.T, texts ...string) {
	t.Helper()
	labtest.Eventually(t, func() error {
		entries, err := e.List(t.Context(), document.Policy)
		var got string
		for _, entry := range entries {
			got += entry.Text
		}
		if want := strings.Join(texts, ""); err == nil && got != want {
			err = fmt.Errorf("stored:\n%swant:\n%s", got, want)
		}
		return err
	})
}

func (e *etcd) rollback(t *testing.T, r Rollback, want ...string) {
	t.Helper()
	if _, err := e.Rollback(t.Context(), r); err != nil {
		t.Fatal(err)
	}
	e.expectPolicies(t, want...)
}

func TestHistoryOutlastsCompactionAndARestart(t *testing.T) {
	e := start(t)
	e.apply(t, site, guarantee("a", 10))
	e.apply(t, guarantee("a", 20), guarantee("b", 20))
	e.apply(t, guarantee("a", 20)) // no change, and no record
	e.apply(t, guarantee("a", 30))
	result, err := e.Apply(t.Context(), Change{Delete: []document.ID{policyID("b")}})
	if _, compactErr := e.client.Compact(t.Context(), result.Revision, clientv3.WithCompactPhysical()); err != nil || compactErr != nil || result.Number != 4 {
		t.Fatal(result.Number, err, compactErr)
	}
	e.Close()
	e.open(t)

	want := []Edit{{policyID("a"), guarantee("a", 10), guarantee("a", 20)}, {policyID("b"), "", guarantee("b", 20)}}
	if _, edits, err := e.Edits(t.Context(), 2); err != nil || fmt.Sprint(edits[0].Before, edits[0].After, edits[1].Before, edits[1].After) != fmt.Sprint(want[0].Before, want[0].After, "", want[1].After) {
		t.Errorf("change 2 is %+v, %v", edits, err)
	}
	e.rollback(t, Rollback{To: 1, Terms: Terms{DryRun: true}}, guarantee("a", 30))
	e.rollback(t, Rollback{Only: []document.ID{policyID("a")}}, guarantee("a", 20))
	e.rollback(t, Rollback{To: 3}, guarantee("a", 30), guarantee("b", 20))
	e.rollback(t, Rollback{}, guarantee("a", 20))
	e.rollback(t, Rollback{To: 1}, guarantee("a", 10))
	if _, err := e.Rollback(t.Context(), Rollback{To: 99}); !errors.Is(err, ErrNotFound) || !strings.Contains(err.Error(), "has 1 to 8") {
		t.Errorf("got %v", err)
	}
}

func TestRollbackRepairsABadDirectWrite(t *testing.T) {
	e := start(t)
	e.apply(t, site, guarantee("a", 10))
	e.write(t, documentKey(policyID("a")), "{")
	e.write(t, documentKey(policyID("empty")), "")
	e.rollback(t, Rollback{}, guarantee("a", 10))
	if entries, _ := e.List(t.Context(), document.Policy); len(entries) != 1 {
		t.Errorf("stored: %v", entries)
	}
}

func TestHistoryIsBounded(t *testing.T) {
	e := start(t)
	e.apply(t, guarantee("a", 1))
	e.apply(t, guarantee("a", 2))
	e.write(t, recordKey(keptRecords+1), `{"version": 1, "cause": "apply"}`)
	e.apply(t, guarantee("a", 3))
	history, err := e.History(t.Context())
	past, _ := e.client.Get(t.Context(), pastPrefix, clientv3.WithPrefix())
	if err != nil || len(history) != 2 || history[0].Number != keptRecords+2 || past.Count != 1 {
		t.Errorf("it keeps %v and %d texts; %v", history, past.Count, err)
	}
	if _, err := e.Rollback(t.Context(), Rollback{To: 1}); !errors.Is(err, ErrNotFound) {
		t.Errorf("a rollback beyond the history gave %v", err)
	}
}

func reservation(name string, mbit int, lasting time.Duration) string {
	return strings.Replace(guarantee(name, mbit), "{", "{expires: "+time.Now().Add(lasting).Format(time.RFC3339Nano)+", ", 1)
}

func TestAReservationIsRemovedOnTime(t *testing.T) {
	e := start(t)
	go e.Watch(t.Context(), func(State) {})
	if _, err := put(e.Store, reservation("late", 1, -time.Second)); err == nil || !strings.Contains(err.Error(), "has passed") {
		t.Errorf("got %v", err)
	}
	long, started := reservation("long", 30, time.Hour), time.Now()
	e.apply(t, site, reservation("job", 60, 3*time.Second), reservation("long", 30, 3*time.Second))
	e.apply(t, long)
	if _, err := put(e.Store, guarantee("next", 60)); err == nil {
		t.Error("a reservation was overbooked")
	}
	e.expectPolicies(t, long)
	if history, _ := e.History(t.Context()); history[0].Cause != Expired || history[0].Time.Sub(started).Round(2*time.Second) != 4*time.Second {
		t.Errorf("after %v: %+v", time.Since(started), history[0])
	}
	e.apply(t, guarantee("next", 60))
	e.rollback(t, Rollback{To: 2}, long)

	e.apply(t, guarantee("mistake", 1))
	e.apply(t, reservation("brief", 1, 2*time.Second))
	e.expectPolicies(t, long, guarantee("mistake", 1))
	e.rollback(t, Rollback{}, long)
}
