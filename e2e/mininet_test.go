package e2e

import (
	"fmt"
	"math"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

// inSandbox runs an isolated script with an Open vSwitch. Mininet changes sysctls, and after an error kills processes by name.
func inSandbox(t *testing.T, script string) string {
	labtest.NeedPrograms(t, "mn")
	return isolated(t, `
		mount --bind -o ro /proc/sys /proc/sys
		mkdir /run/openvswitch
		export OVS_DBDIR=/run/openvswitch OVS_LOGDIR=/run/openvswitch
		ovsdb-tool create
		ovsdb-server --remote=punix:/run/openvswitch/db.sock --pidfile --detach -vconsole:off
		ovs-vsctl --no-wait init
		ovs-vswitchd --pidfile --detach -vconsole:off
		`+script)
}

// expectIperf checks the rates that iperf3's receivers saw, in Mbit/s of payload.
func expectIperf(t *testing.T, out string, wanted ...float64) {
	t.Helper()
	found := regexp.MustCompile(`([\d.]+) Mbits/sec.*receiver`).FindAllStringSubmatch(out, -1)
	for i, want := range wanted {
		if len(found) != len(wanted) {
			t.Fatal(out)
		}
		if got, _ := strconv.ParseFloat(found[i][1], 64); math.Abs(got/want-1) > 0.2 {
			t.Errorf("got %v Mbit/s, want %v\n%s", got, want, out)
		}
		t.Log(found[i][0])
	}
}

// transcript returns the commands of a block in the manual, which follows a heading.
func transcript(t *testing.T, heading string) string {
	manual, err := os.ReadFile("../docs/mininet.md")
	must(t, err)
	_, section, _ := strings.Cut(string(manual), heading)
	block := strings.Split(section, "```")[1]
	shell, prompts, _ := strings.Cut(strings.TrimPrefix(block, "console\n"), "\nmininet> ")
	shell = strings.NewReplacer("$ sudo ", "", "$ ", "").Replace(shell)
	return fmt.Sprintf("%s <<'END'\n%sEND\n", shell, strings.ReplaceAll(prompts, "mininet> ", ""))
}

func TestDrillMininetBuildsADocument(t *testing.T) {
	expectIperf(t, inSandbox(t, transcript(t, "## From a document")), 60*1448.0/1514)
}

func TestDrillMininetThatTheUserStarted(t *testing.T) {
	out := inSandbox(t, transcript(t, "## A network that you started"))
	if !strings.Contains(out, "0% dropped (12/12") {
		t.Error(out)
	}
	expectIperf(t, out, 20*1448.0/1490)
}

func TestDrillMininetFromPython(t *testing.T) {
	out := inSandbox(t, `PYTHONPATH=mininet /usr/bin/python3 -c '
from parley_mininet import Site, running
with running(Site(["examples/uplink.yaml"], agentless=["h12"])) as net:
    print("lost", net.pingAll())
'; ls /run/tmp; ovs-vsctl list-br`)
	if !strings.HasSuffix(out, "lost 0.0\n") {
		t.Error(out)
	}
}
