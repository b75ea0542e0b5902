package alone

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

func TestThePolicyFollowsTheMachine(t *testing.T) {
	const good = "{kind: policy, version: 1, services: [{name: a, match: {port: 1}, machine: {min: 50Mbit, max: 80%}}]}"
	var s state
	for _, step := range []struct {
		file   string
		rate   units.Rate
		subnet string
		// want has the max of a, and what is inside the site.
		want, cause string
	}{
		{good, units.Gbit, "10.0.0.0/24", "720Mbit [10.0.0.0/24]", ""},
		{good, 100 * units.Mbit, "10.1.0.0/24", "72Mbit [10.1.0.0/24]", ""},
		{good, 10 * units.Mbit, "10.1.0.0/24", "72Mbit [10.1.0.0/24]", "the usable capacity is 9Mbit"},
		{good, units.Gbit, "10.1.0.0/24", "720Mbit [10.1.0.0/24]", ""},
		{"{", units.Gbit, "10.2.0.0/24", "720Mbit [10.2.0.0/24]", "not valid YAML"},
	} {
		m := topology.Machine{Name: "web", Rate: step.rate, Subnets: []netip.Prefix{netip.MustParsePrefix(step.subnet)}}
		s = s.next(time.Now(), reading{files: []document.File{{Name: "f", Data: []byte(step.file)}}}, m)
		p := s.policy
		got := fmt.Sprint(p.Ceiling(p.Topology.Host("web"), p.Service("a"), policy.TX, false), p.Topology.Prefixes())
		if got != step.want || (s.rejected != nil) != (step.cause != "") || !strings.Contains(fmt.Sprint(s.rejected), step.cause) {
			t.Errorf("%+v: got %s and %v", step, got, s.rejected)
		}
	}
}
