//go:build guest

package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

func TestGuestRulesSeeIntoOtherTunnels(t *testing.T) {
	for _, c := range [][3]string{{"Geneve", "geneve id 7", "port: 6081"}, {"IPIP", "ipip", "protocol: 4"}, {"GRE", "gre key 7", "protocol: gre"}} {
		t.Run(c[0], func(t *testing.T) { testTunnel(t, c[1], c[2]) })
	}
}

// The package's agent, which is not root, shapes a veth whose far end is in a namespace that no policy knows.
func TestGuestAUnitIsCappedWithOneFileAndNoController(t *testing.T) {
	s := server{T: t}
	defer s.sh(`systemctl stop parley-agent 'job-*' far; parley agent --clean --interface wire; ip netns del far; rm /etc/parley/policy.yaml`)
	s.sh(`ip netns add far; ip link add wire up type veth peer name far netns far; ip -n far link set far up
		ip address add 192.0.2.1/24 dev wire; ip -n far address add 192.0.2.2/24 dev far
		systemd-run --unit far ip netns exec far sh -c 'for port in 5201 5202; do iperf3 -s -p $port & done; wait'
		echo '{kind: policy, version: 1, services: [{name: jobs, match: {unit: "job-*"}, machine: {max: 10%}}]}' >/etc/parley/policy.yaml
		echo 'INTERFACE=wire\nFLAGS="-f /etc/parley/policy.yaml --rate 10Mbit"' >/etc/default/parley-agent
		systemctl start parley-agent`)
	labtest.EventuallyWithin(t, 2*time.Minute, func() error {
		time.Sleep(time.Second)
		return execute("sh", "-c", `parley status -o json | grep '"shaping": true'`)
	})
	// A unit and a plain process send at the same time, and then receive.
	const payload = 1448.0 / 1514
	for _, flags := range []string{"", "-R"} {
		expectIperf(t, s.sh(fmt.Sprintf(`iperf="iperf3 -c 192.0.2.2 -f m -l 4K -t 6 -O 2 %s"
			$iperf -p 5202 >/tmp/other &
			systemd-run --quiet --unit job-1 --service-type oneshot --property StandardOutput=truncate:/tmp/job $iperf -p 5201
			wait; cat /tmp/job /tmp/other`, flags)), 0.9*payload, 8.1*payload)
	}
	if status := s.sh("parley status"); !containsAll(status, "No warnings") {
		t.Error(status)
	}
}
