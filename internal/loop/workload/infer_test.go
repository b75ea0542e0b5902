package workload

import (
	"strings"
	"testing"
)

func TestWhatFollowsFromOneCondition(t *testing.T) {
	parse := func(text string) Conditions {
		kind, value, _ := strings.Cut(text, " ")
		c, err := Kind(kind).Parse(value)
		if err != nil {
			t.Fatal(err)
		}
		return Of(c)
	}
	for _, tc := range []struct{ known, asked, want string }{
		{"unit db", "unit d*", "yes"},
		{"unit db-*", "unit d*", "yes"},
		{"unit d*", "unit db", "maybe"},
		{"unit db", "unit web", "no"},
		{"unit db", "unit batch.slice", "maybe"},
		{"unit db", "unit w*", "maybe"},
		{"unit db", "user 7", "maybe"},
		{"cgroup /a.slice/db.service", "unit a.slice", "yes"},
		{"cgroup /a.slice/db.service", "unit b.slice", "no"},
		{"cgroup /a.slice", "unit db", "maybe"},
		{"cgroup /a", "cgroup /a/b", "maybe"},
		{"cgroup /a", "cgroup /b", "no"},
		{"container web", "container build-*", "no"},
		{"container_label team=ml", "container_label team", "yes"},
		{"container_label team", "container_label team=", "maybe"},
		{"container_label team=ml", "container_label team=db", "no"},
		{"container_label team=ml", "container_label tier=1", "maybe"},
		{"user 7", "user 8", "no"},
		{"user 7", "user backup", "maybe"},
		{"mark 16", "mark 0x10", "yes"},
		{"mark 16", "mark 17", "no"},
	} {
		known, asked := parse(tc.known), parse(tc.asked)
		if known.Implies(asked) != (tc.want == "yes") || known.RulesOut(asked) != (tc.want == "no") {
			t.Errorf("%+v: it is implied: %v, and ruled out: %v", tc, known.Implies(asked), known.RulesOut(asked))
		}
	}
}
