//go:build guest

package e2e

import (
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
)

// The unit starts before its file is there, and the guest's virtio NIC reports no speed.
func TestGuestOneHostFromThePackagesUnit(t *testing.T) {
	s := cableServer(t, "ip link set eth0 up; ip link add uplink type bridge; ip link set eth0 master uplink", eachCableToTheBridge)
	defer s.sh("rm -f /etc/parley/policy.yaml")
	s.sh(`echo 'FLAGS="-f /etc/parley/policy.yaml"' >/etc/default/parley-agent; systemctl start parley-agent`)
	const rejected = "bad_document the agent's files"
	awaitWarning(t, s.client, 2*time.Minute, rejected, "/etc/parley/policy.yaml: no such file")

	save := func(documents string) {
		s.sh("echo '" + documents + "' >/tmp/new; install -m 644 /tmp/new /etc/parley/policy.yaml")
	}
	const capped = "{kind: policy, version: 1, services: {name: a, match: {port: 5000}, machine: {max: 20%}}}"
	save(capped)
	awaitWarning(t, s.client, time.Minute, rejected, "eth0 reports no link speed", "--rate")

	save(capped + "\n---\n{kind: topology, version: 1, peak_load: 100%, racks: {name: r, hosts: {name: guest, rate: 10Mbit}}}")
	s.expectShaped("eth0")
	awaitRate(t, s.send(traffic.Flow{From: "guest", To: "peer", Port: 5000, UDP: 4 * mbit}), 2*mbit)
	awaitRate(t, s.send(traffic.Flow{From: "peer", To: "guest", Port: 5000, UDP: 4 * mbit}), 2*mbit)
	if restarts := s.sh("systemctl show --value --property NRestarts parley-agent"); restarts != "0\n" {
		t.Errorf("it restarted %s times", restarts)
	}
}
