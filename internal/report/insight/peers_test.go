package insight

import (
	"slices"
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
