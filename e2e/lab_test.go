package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/parley-sdn/parley/internal/experiment/demo"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

// traces returns what a lab of that name has on the machine, and the machine's own interfaces.
func traces(t *testing.T, name string) string {
	namespaces, _ := filepath.Glob("/run/netns/parley." + name + "*")
	folders, _ := filepath.Glob("/run/parley-lab/" + name)
	found := slices.Concat(namespaces, folders)
	processes, _ := filepath.Glob("/proc/[0-9]*/fd/1")
	for _, output := range processes {
		if target, _ := os.Readlink(output); strings.HasPrefix(target, "/run/parley-lab/"+name+"/") {
			found = append(found, output)
		}
	}
	return fmt.Sprintln(found) + labtest.Run(t, "ip", "-brief", "link")
}

func TestALabFromTheCommandLine(t *testing.T) {
	parley, server := binary(t), labtest.FreeAddress(t)
	labtest.Run(t, parley, "lab", "--name", "cli", "down")
	before := traces(t, "cli")
	command := func(args ...string) *exec.Cmd {
		return exec.Command(parley, append([]string{"lab", "--name", "cli"}, args...)...)
	}
	run := func(args ...string) string { return labtest.Run(t, parley, command(args...).Args[1:]...) }
	refused := func(status int, text string, args ...string) {
		t.Helper()
		cmd := command(args...)
		if out, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != status || !strings.Contains(string(out), text) {
			t.Errorf("%q: status %d, %s", args, cmd.ProcessState.ExitCode(), out)
		}
	}
	t.Cleanup(func() { run("down") })

	run("up", "-f", "../examples/site.yaml", "--http", server)
	for _, address := range []string{"10.0.1.2", "10.0.2.1", "fd00::2:1", "10.8.0.7", "10.0.3.1"} {
		run("exec", "h11", "--", "ping", "-c", "1", "-w", "10", address)
	}
	if flows := run("exec", "tor1", "--", "ovs-ofctl", "-O", "OpenFlow13", "dump-flows", "tor1"); !strings.Contains(flows, "tp_dst=8020") {
		t.Errorf("tor1 has the flows\n%s", flows)
	}
	if status := labtest.Run(t, parley, "status", "--server", server); !strings.Contains(status, "3 of 3 switches") {
		t.Error(status)
	}
	refused(7, "", "exec", "h11", "--", "sh", "-c", "exit 7")
	refused(1, `did you mean "h11"`, "exec", "h111", "--", "true")
	refused(1, "up already", "up", "-f", "../examples/site.yaml", "--http", labtest.FreeAddress(t))

	left := command("exec", "h21", "--", "sh", "-c", "echo started; exec sleep 600")
	output, err := left.StdoutPipe()
	must(t, err)
	must(t, left.Start())
	bufio.NewScanner(output).Scan()
	run("down")
	if left.Wait() == nil {
		t.Error("a process in the lab was not ended")
	}
	if after := traces(t, "cli"); after != before {
		t.Errorf("the machine had\n%sand now has\n%s", before, after)
	}
}

func TestDrillLabsWithLoops(t *testing.T) {
	for _, forwarding := range []string{"ecmp", "normal", "table:3"} {
		t.Run(forwarding, func(t *testing.T) {
			r := up(t, `{kind: topology, version: 1, forwarding: "`+forwarding+`",
			  switches: [{name: a-very-long-switch-name, dpid: 1}, {name: lo, dpid: 2}, {name: s1, dpid: 3}, {name: s2, dpid: 4}],
			  links: [{from: "a-very-long-switch-name:51", to: "s1:1"}, {from: "a-very-long-switch-name:52", to: "s2:1"},
			          {from: "lo:51", to: "s1:2"}, {from: "lo:52", to: "s2:2"}],
			  racks: [{name: r1, switch: a-very-long-switch-name, hosts: [{name: h1, port: 1, rate: 1Gbit, addresses: [10.0.0.1]}]},
			          {name: r2, switch: lo, hosts: [{name: h2, port: 1, rate: 1Gbit, addresses: [10.0.0.2]}]}]}`, "")
			if out := r.run("h1", "ping -c 5 -i 0.1 -w 20 10.0.0.2"); strings.Contains(out, "DUP") {
				t.Error(out)
			}
		})
	}
}

func TestDrillTheDemoSurvivesACrashAndCleansUp(t *testing.T) {
	parley := binary(t)
	labtest.Run(t, parley, "lab", "--name", "demo", "down")
	before := traces(t, "demo")
	interrupt := func(signal syscall.Signal) {
		cmd := exec.Command(parley, "demo", "--phase", "3s")
		output, err := cmd.StdoutPipe()
		must(t, err)
		must(t, cmd.Start())
		for lines := bufio.NewScanner(output); lines.Scan(); {
			if lines.Text() == "with Parley" {
				must(t, cmd.Process.Signal(signal))
			}
		}
		if cmd.Wait() == nil {
			t.Errorf("the demo succeeded despite %v", signal)
		}
	}
	interrupt(syscall.SIGINT)
	if after := traces(t, "demo"); after != before {
		t.Errorf("Ctrl-C left\n%s", after)
	}
	interrupt(syscall.SIGKILL)

	out, err := exec.Command(parley, "demo", "--phase", "5s", "-o", "json").Output()
	must(t, err)
	var results []demo.Result
	must(t, json.Unmarshal(out, &results))
	if len(results) != 4 || results[0].Services[0].Measured > 20*mbit {
		t.Fatalf("%s", out)
	}
	for _, result := range results[1:] {
		for _, c := range result.Services {
			if c.Measured < c.Promised.Scale(0.75) || c.Measured > c.Promised.Scale(1.25) {
				t.Errorf("%s: %+v", result.Phase, c)
			}
		}
	}
	if after := traces(t, "demo"); after != before {
		t.Errorf("the demo left\n%s", after)
	}
}

func TestWithoutRootTheDemoSaysWhatItNeeds(t *testing.T) {
	const nobody = 65534
	program, err := os.Open(binary(t))
	must(t, err)
	defer program.Close()
	cmd := exec.Command("/proc/self/fd/3", "demo") // nobody may not be let into the binary's folder
	cmd.ExtraFiles, cmd.Dir = []*os.File{program}, "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	if out, err := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != 1 || !strings.Contains(string(out), "needs root") {
		t.Errorf("%v: %s", err, out)
	}
}
