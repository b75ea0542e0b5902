package limiter

import (
	"slices"
	"testing"
	"time"

	"github.com/parley-sdn/parley/hostagent/internal/feedback"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

const mbit, ceiling = units.Mbit, units.Gbit

var start = time.Unix(1e9, 0)

func hear(t *Table, after time.Duration, receiver, service feedback.ID, rate units.Rate) (*Limiter, bool) {
	return t.Hear(start.Add(after), Key{lane.ID{Service: "a"}, receiver, service}, Route{Service: "a", Receiver: receiver}, rate, ceiling)
}

func expire(t *Table, after time.Duration) (left int) {
	t.Expire(start.Add(after), func(lane.ID) bool { return true })
	return len(slices.Collect(t.All()))
}

func newTable() *Table { return &Table{Timeout: 5 * time.Second} }

func TestLostFeedbackFreesTheSender(t *testing.T) {
	table := newTable()
	l, steer := hear(table, 0, 1, 1, 10*mbit)
	if !steer {
		t.Error("a new route is not steered")
	}
	for after, want := range map[time.Duration]units.Rate{400 * time.Millisecond: 10 * mbit, 600 * time.Millisecond: 20 * mbit, 2 * time.Second: 160 * mbit, time.Hour: units.Unlimited} {
		if got := l.Rate(start.Add(after)); got != want {
			t.Errorf("after %v: %v, want %v", after, got, want)
		}
	}
	// A slow sender is seldom sampled, so silence means less.
	if slow, _ := hear(table, 0, 2, 1, 16*units.Kbit); slow.Rate(start.Add(4*time.Second)) != 16*units.Kbit {
		t.Error("a slow sender was freed early")
	}
	if expire(table, 4*time.Second) != 2 || expire(table, 6*time.Second) != 0 {
		t.Error("the limiters do not end with the timeout")
	}
}

func TestAdviceThatHoldsNothingBackKeepsNoLimiter(t *testing.T) {
	table := newTable()
	if l, _ := hear(table, 0, 1, 1, units.Unlimited); l != nil {
		t.Error("freeing a sender made a limiter")
	}
	hear(table, 0, 1, 1, mbit)
	if l, _ := hear(table, 4*time.Second, 1, 1, units.Unlimited); l.Rate(start.Add(4*time.Second)) != units.Unlimited || expire(table, 6*time.Second) != 0 {
		t.Error("freeing a sender kept its limiter")
	}
}

func TestTheLowerRateHoldsWhereOneRouteReachesTwoServices(t *testing.T) {
	table := newTable()
	hear(table, 0, 1, 1, 10*mbit)
	if l, _ := hear(table, 0, 1, 2, 20*mbit); l != nil {
		t.Error("one service freed another's traffic")
	}
	if l, steer := hear(table, 0, 1, 2, 5*mbit); !steer || l.Service != 2 || expire(table, 0) != 1 {
		t.Errorf("the route is with %+v", l)
	}
}

func TestDestinationsBeyondTheLimitGetNoneAndSlowNoOther(t *testing.T) {
	table, indexes := newTable(), map[int]bool{}
	for receiver := range feedback.ID(Most) {
		l, _ := hear(table, time.Duration(receiver%2)*time.Second, receiver+1, 1, mbit)
		indexes[l.Index] = true
	}
	if l, _ := hear(table, 0, Most+1, 1, mbit); l != nil || len(indexes) != Most {
		t.Fatalf("%d limiters have an index of their own, and one more got %+v", len(indexes), l)
	}
	expire(table, 5500*time.Millisecond)
	if l, _ := hear(table, 6*time.Second, Most+1, 1, mbit); l.Index%2 != 0 || l.Index >= Most {
		t.Errorf("once those with even indexes have ended, a new one has %d", l.Index)
	}
}
