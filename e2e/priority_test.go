package e2e

import (
	"testing"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
)

// Only half of each direction is handed out, so the lab's links hold nothing back. That is 20Mbit up and 80Mbit down.
const asymmetricServer = `{kind: topology, version: 1, peak_load: 50%, racks: [{name: r, hosts: [
  {name: server, rate: {tx: 40Mbit, rx: 160Mbit}, addresses: 10.0.0.1},
  {name: c1, rate: 1Gbit, addresses: 10.0.0.2},
  {name: c2, rate: 1Gbit, addresses: 10.0.0.3}]}]}`

func TestAPriorityTakesAllButAPercentageOfEachDirection(t *testing.T) {
	r := up(t, asymmetricServer, "{name: db, match: {port: 5432}, machine: {priority: 1}}, {name: logs, match: {port: 514}, machine: {floor: 25%}}")
	dbIn := r.send(cubic("c1", "server", 5432))
	logsIn := r.send(traffic.Flow{From: "c2", To: "server", Port: 514, UDP: 120 * mbit})
	r.expect(want{dbIn: 60 * mbit, logsIn: 20 * mbit})
	explained := r.client("explain", "logs", "--host", "server")
	if !containsAll(explained, "20Mbit (25%)", "a priority of 1", "Give logs a machine priority of 1") {
		t.Error(explained)
	}

	r.stop(dbIn)
	dbOut := r.send(cubic("server", "c1", 5432))
	logsOut := r.send(traffic.Flow{From: "server", To: "c2", Port: 514, UDP: 30 * mbit})
	r.expect(want{logsIn: 80 * mbit, dbOut: 15 * mbit, logsOut: 5 * mbit})
	r.expectWarnings()
	r.expectNoBrokenPromise()
}
