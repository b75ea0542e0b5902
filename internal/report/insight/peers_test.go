package insight

import (
	"slices"
	"strings"
	"testing"
)

func TestExplainNamesTheLowestLimitForEachPeer(t *testing.T) {
	s := simulate(t, "{name: web, each_peer: {max: 10Mbit}, services: [{name: a, match: {port: 1}, each_peer: {rx: {max: 1Mbit}}}]}",
		"h1 web/a tx 20", "h1 web/a rx 1", "h2 web/a tx 10")
	want := []string{
		"web may send to each peer at most 10Mbit. If one needs more, raise its each_peer, at p:1.",
		"web/a may receive from each peer at most 1Mbit. If one needs more, raise its each_peer, at p:1.",
	}
	if e := s.explain("", "web/a"); !slices.Equal(e.Notes, want) {
		t.Errorf("the notes are %q", e.Notes)
	}
}

func TestTrafficThatEachPeerMayHoldIsNotCalledSatisfied(t *testing.T) {
	s := simulate(t, "{name: web, match: {port: 1}, each_peer: {max: 10Mbit}}", "h1 web tx 30", "h2 web tx 2")
	for host, want := range map[string]string{"h1": "perhaps each_peer (10Mbit)", "h2": ""} {
		f := s.explain(host, "web").Findings[0]
		if !strings.HasSuffix(f.Summary, "only each_peer can hold it back: web has a max of 10Mbit for each peer.") {
			t.Errorf("the summary is %q", f.Summary)
		}
		if got := f.Scopes[0].LimitedBy; got != want {
			t.Errorf("on %s it is limited by %q, want %q", host, got, want)
		}
	}
}
