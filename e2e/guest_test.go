//go:build guest

package e2e

// The tests with this tag need what a developer's kernel may lack, or change the machine. "make kernels" runs them in virtual ones.

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/examples"
	"github.com/parley-sdn/parley/internal/experiment/demo"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/lab"
	"github.com/parley-sdn/parley/units"
)

func TestGuestAKernelThatLacksAModule(t *testing.T) {
	s := server{t, api.Client{}}
	modules := []string{"sch_tbf"}
	if !hasTCX(t) {
		modules = append(modules, "cls_bpf")
	}
	for _, module := range modules {
		t.Run(module, func(t *testing.T) {
			s.T = t
			s.sh("ip link add wire up type veth peer name far; tc qdisc add dev wire root handle 1: fq")
			defer s.sh("systemctl stop parley-agent parley-controller; rm -rf /etc/modprobe.d/block.conf /var/lib/parley/*; ip link del wire")
			labtest.Eventually(t, func() error { // the namespaces of an earlier test may not have ended yet
				return execute("modprobe", "--remove", module)
			})
			s.sh(fmt.Sprintf(`echo 'install %s /bin/false' >/etc/modprobe.d/block.conf
				echo 'INTERFACE=wire\nFLAGS=--replace-qdisc' >/etc/default/parley-agent; : >/etc/default/parley-controller`, module))
			const state = "tc qdisc show dev wire; tc filter show dev wire egress"
			before := s.sh(state)
			if told := s.sh("! parley doctor agent --interface wire --replace-qdisc"); !containsAll(told, "lacking", module) {
				t.Error(told)
			}

			s.sh("systemctl start parley-controller parley-agent")
			labtest.EventuallyWithin(t, 2*time.Minute, func() error {
				time.Sleep(time.Second)
				return execute("sh", "-c", "echo '{kind: topology, version: 1, racks: {name: r, hosts: {name: guest, rate: 1Gbit}}}' | parley apply -f -")
			})
			awaitWarning(t, api.Client{Server: "http://127.0.0.1:7680"}, time.Minute, "unenforced host guest", module)
			time.Sleep(3 * time.Second)
			journal := s.sh("journalctl --no-pager _SYSTEMD_INVOCATION_ID=$(systemctl show --value --property InvocationID parley-agent)")
			if restarts := s.sh("systemctl show --value --property NRestarts parley-agent"); strings.Count(journal, module) != 1 || restarts != "0\n" {
				t.Errorf("after %s restarts, it had logged\n%s", restarts, journal)
			}
			if after := s.sh(state); after != before {
				t.Errorf("the interface had\n%sand now has\n%s", before, after)
			}
		})
	}
}

// On clsact, no filter can go ahead of one of another kind at priority 1. In tcx, the agent is ahead of them all.
func TestGuestAFilterThatCannotBePassed(t *testing.T) {
	r := up(t, pair("100Mbit"), bothCaps, "a")
	r.run("a", "tc qdisc add dev eth0 clsact; tc filter add dev eth0 egress prio 1 matchall action pass")
	must(t, r.StartAgent("a"))
	flow := r.send(traffic.Flow{From: "a", To: "b", Port: 5000, UDP: 8 * mbit})
	if !hasTCX(t) {
		awaitWarning(t, r.Client(), time.Minute, "unseen_traffic host a", "a matchall filter holds priority 1", "priority 2")
		r.run("a", "tc filter del dev eth0 egress prio 1; tc filter add dev eth0 egress prio 3 matchall action pass")
	}
	awaitRate(t, flow, 4*mbit)
}

// Emulation carries a tenth of the usual rates with ease.
var slowUplink = strings.NewReplacer("100Mbit", "10Mbit", "200Mbit", "20Mbit", "60Mbit", "6Mbit").Replace(examples.Uplink)

func TestGuestMininetOnTheKernelDatapath(t *testing.T) {
	s := server{T: t}
	file := filepath.Join(t.TempDir(), "uplink.yaml")
	must(t, os.WriteFile(file, []byte(slowUplink), 0o644))
	s.sh("systemctl start openvswitch-switch")
	defer s.sh("systemctl stop openvswitch-switch")
	out := s.sh(`cd ..; mn --custom mininet/custom.py --topo parley,` + file + ` <<'END'
h21 iperf3 -s -D -p 5201; iperf3 -s -D -p 5202; sleep 2
h12 iperf3 -c h21 -p 5202 -u -b 15M -t 60 >/dev/null &
sh sleep 3
h11 iperf3 -c h21 -p 5201 -f m -t 8 -O 6 -l 16K
sh parley allocations --limited --host h12; ovs-dpctl show
END`)
	expectIperf(t, out, 6*1448.0/1514)
	if !containsAll(out, "system@ovs-system", "tor1-eth51", "h12   batch") {
		t.Error(out)
	}
}

// With offloads on, the kernel datapath charges a meter for up to 64 kB at once.
func TestGuestOneTCPFlowFillsAMeterOfTheKernelDatapath(t *testing.T) {
	rates := []units.Rate{mbit, 4 * mbit}
	list, flows := meteredFlows(rates...)
	r := up(t, uplink, list, "h11", "h12", "h21")
	labtest.Run(t, "modprobe", "openvswitch")
	r.run(lab.Switches, "ovs-vsctl set bridge tor1 datapath_type=system -- set bridge tor2 datapath_type=system")
	r.run("h11", "ethtool -K eth0 tx on sg on tso on gso on; ping -c 1 -w 60 10.0.2.1")
	if shown := r.run(lab.Switches, "ovs-dpctl show"); !strings.Contains(shown, "tor1+1") {
		t.Fatal(shown)
	}
	var probes []*traffic.Probe
	for _, f := range flows {
		probes = append(probes, r.send(f))
	}
	expectMetersFilled(t, rates, probes)
}

func TestGuestDemo(t *testing.T) {
	var results []demo.Result
	must(t, json.Unmarshal(runIn(t, t.TempDir(), nil, binary(t), "demo", "--uplink", "10Mbit", "--phase", "6s", "-o", "json"), &results))
	if len(results) != 4 {
		t.Fatalf("%+v", results)
	}
	for _, result := range results {
		t.Logf("%+v", result)
	}
	without, with := results[0].Services[0], results[1].Services[0]
	if with.Promised != 6*mbit || with.Measured < with.Promised.Scale(0.8) || with.Measured < 2*without.Measured {
		t.Error("the floor did not hold")
	}
}

func execute(program string, args ...string) error {
	if out, err := exec.Command(program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", program, err, out)
	}
	return nil
}
