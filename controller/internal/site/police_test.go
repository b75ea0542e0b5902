package site

import (
	"testing"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

func TestSendersThatHeedFeedbackAreLeftRoomToGrow(t *testing.T) {
	for heeding, want := range map[units.Rate]units.Rate{0: 99 * mbit, mbit: 90 * mbit, 20 * mbit: 60 * mbit, 90 * mbit: 50 * mbit} {
		if got := unmanagedPart(100*mbit, heeding); got != want {
			t.Errorf("beside %v, unmanaged senders get %v of 100Mbit, want %v", heeding, got, want)
		}
	}
}

func TestAnIdleSpineCanShowThatTrafficHasStarted(t *testing.T) {
	feeds := []feed{{usage: lane.Usage{Rate: 100 * mbit, Hungry: true}}, {}}
	divideAmong(feeds, 100*mbit)
	if feeds[0].limit != 100*mbit || feeds[1].limit != 5*mbit {
		t.Errorf("their meters are %+v", feeds)
	}
}
