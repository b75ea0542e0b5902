package policy_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/policy"
)

func rulesOf(services string) ([]policy.Rule, error) {
	p, _, err := policy.Check(document.File{Name: "p", Data: []byte("{kind: policy, version: 1, services: [" + services + "]}")})
	if err != nil {
		return nil, err
	}
	rules := p.OnFabric().Rules
	return rules[:len(rules)-1], nil
}

func TestAListMeansWhatARuleForEachItemDoes(t *testing.T) {
	for short, long := range map[string]string{
		`{port: [80, 8000-8100]}`:                                      `{port: 80}, {port: 8000-8100}`,
		`{protocol: [tcp, sctp], local_port: [1, 2]}`:                  `{protocol: tcp, local_port: 1}, {protocol: tcp, local_port: 2}, {protocol: sctp, local_port: 1}, {protocol: sctp, local_port: 2}`,
		`{address: [10.0.0.1, "fd00::1"], peer: ["::/0", 10.0.0.0/8]}`: `{address: 10.0.0.1, peer: 10.0.0.0/8}, {address: "fd00::1", peer: "::/0"}`,
		`{peer: [outside, 10.0.0.20-10.0.0.24]}`:                       `{peer: outside}, {peer: 10.0.0.20/30}, {peer: 10.0.0.24}`,
		`{protocol: [udp, tcp], ack: true}`:                            `{ack: true}`,
		`{unit: [a, b.slice], mark: 16}`:                               `{unit: a.service, mark: 0x10}, {unit: b.slice, mark: 0x10}`,
	} {
		var texts [2]string
		for i, match := range []string{short, long} {
			rules, err := rulesOf("{name: s, match: [" + match + "]}")
			if err != nil || len(rules) == 0 {
				t.Fatalf("%s gives %d rules: %v", match, len(rules), err)
			}
			for _, r := range rules {
				texts[i] += fmt.Sprintln(r.Match)
			}
		}
		if texts[0] != texts[1] {
			t.Errorf("%s gives\n%swant\n%s", short, texts[0], texts[1])
		}
	}
}

func TestBadListsAreRefused(t *testing.T) {
	hundred := "[1" + strings.Repeat(", 1", 99) + "]"
	for match, want := range map[string]string{
		`{port: []}`:                        "port is an empty list",
		`{port: [80, http]}`:                `"http" is not a port`,
		`{port: [[80]]}`:                    "must be a single value",
		`{protocol: [tcp, icmp], port: 80}`: "only tcp, udp and sctp have ports",
		`{peer: internet}`:                  `"outside"`,
		`{address: outside}`:                "not an IP address",
		`{container_label: {team: ml}}`:     "must be a single value",
		`{local_port: ` + hundred + `, peer_port: ` + hundred + `}`: "more than 8000 combinations",
	} {
		if _, err := rulesOf("{name: s, match: [" + match + "]}"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40s gives %v, want %s", match, err, want)
		}
	}
}

func TestAChildNarrowsItsParentsWorkload(t *testing.T) {
	rules, err := rulesOf(`{name: p, match: [{cgroup: /a}], services: [{name: in, match: [{cgroup: /a/b, user: 7}]}, {name: out, match: [{cgroup: /b}]}]}`)
	var got []string
	for _, r := range rules {
		got = append(got, r.Service.Path+" "+r.Workload.String())
	}
	if want := "[p/in cgroup: /a/b, user: 7 p/default cgroup: /a]"; fmt.Sprint(got) != want || err != nil {
		t.Errorf("got %v, %v; want %s", got, err, want)
	}
}
