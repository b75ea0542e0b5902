//go:build guest

package e2e

import (
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/units"
)

// The unit starts before its file is there, and takes the speed that the guest's NIC reports.
func TestGuestOneHostFromThePackagesUnit(t *testing.T) {
	s := cableServer(t, "ip link set eth0 up; ip link add uplink type bridge; ip link set eth0 master uplink", eachCableToTheBridge)
	defer s.sh("rm -f /etc/parley/policy.yaml")
	s.sh(`echo 'FLAGS="-f /etc/parley/policy.yaml"' >/etc/default/parley-agent; systemctl start parley-agent`)
	awaitWarning(t, s.client, 2*time.Minute, "bad_document the agent's files", "/etc/parley/policy.yaml: no such file")

	s.sh(`echo '{kind: policy, version: 1, services: {name: a, match: {port: 5000}, machine: {max: 20%}}}' >/tmp/new
		install -m 644 /tmp/new /etc/parley/policy.yaml`)
	const limit = 1800 * units.Kbit // of the 9 Mbit/s that are shared out
	s.expectShaped("eth0")
	awaitRate(t, s.send(traffic.Flow{From: "guest", To: "peer", Port: 5000, UDP: 4 * mbit}), limit)
	awaitRate(t, s.send(traffic.Flow{From: "peer", To: "guest", Port: 5000, UDP: 4 * mbit}), limit)
	if restarts := s.sh("systemctl show --value --property NRestarts parley-agent"); restarts != "0\n" {
		t.Errorf("it restarted %s times", restarts)
	}
}
