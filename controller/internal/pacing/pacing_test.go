package pacing

import (
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

var start = time.Unix(1e9, 0)

func order(after time.Duration, rate units.Rate) *Order[int] {
	return &Order[int]{Made: start.Add(after), Grants: lane.List{{ID: lane.ID{Service: "a"}, Usage: lane.Usage{Rate: rate}}}}
}

func TestWhatIsSentAtOnce(t *testing.T) {
	changed := func(change func(*Order[int])) *Order[int] {
		o := order(time.Second, 100*units.Mbit)
		change(o)
		return o
	}
	for name, tc := range map[string]struct {
		next *Order[int]
		want bool
	}{
		"a small change":           {order(time.Second, 103*units.Mbit), false},
		"a larger one":             {order(time.Second, 95*units.Mbit), true},
		"an agent that is overdue": {order(2*time.Second, 100*units.Mbit), true},
		"a grant that ends":        {changed(func(o *Order[int]) { o.Grants = nil }), true},
		"another lane":             {changed(func(o *Order[int]) { o.Grants[0].Service = "b" }), true},
		"a new policy":             {changed(func(o *Order[int]) { o.Assignment++ }), true},
		"a hold":                   {changed(func(o *Order[int]) { o.Hold = true }), true},
	} {
		var p Pacer[int]
		if p.AfterRound(order(0, 100*units.Mbit)) == nil {
			t.Fatal("the first order waits")
		}
		if got := p.AfterRound(tc.next) != nil; got != tc.want {
			t.Errorf("%s: sent at once: %v", name, got)
		}
	}
}

func TestSmallChangesCannotAddUp(t *testing.T) {
	var p Pacer[int]
	p.AfterRound(order(0, 100*units.Mbit))
	if p.AfterRound(order(time.Millisecond, 97*units.Mbit)) != nil || p.AfterRound(order(2*time.Millisecond, 94*units.Mbit)) == nil {
		t.Error("each should be held against what was last sent")
	}
}

func TestReportsAreAnsweredWhileRoundsGoOn(t *testing.T) {
	var p Pacer[int]
	p.AfterRound(order(0, 100*units.Mbit))
	newest := order(100*time.Millisecond, 101*units.Mbit)
	p.AfterRound(newest)
	for _, step := range []struct {
		at   time.Duration
		want *Order[int]
	}{{200 * time.Millisecond, nil}, {time.Second, newest}, {2 * time.Second, nil}} {
		if got := p.AfterReport(start.Add(step.at)); got != step.want {
			t.Errorf("a report after %v is answered with %v", step.at, got)
		}
	}
}
