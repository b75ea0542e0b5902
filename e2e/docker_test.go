package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

// A dockerHost is a lab's host with a Docker daemon of its own, which has its bridge and its NAT in the host's namespace.
type dockerHost struct {
	rig
	socket string
}

// startDocker also starts the host's agent, which finds the daemon through DOCKER_HOST.
func (r rig) startDocker(host string) dockerHost {
	labtest.NeedPrograms(r, "dockerd", "docker", "nsenter")
	dir, err := os.MkdirTemp("", "d") // a socket's path must be short
	must(r, err)
	r.Cleanup(func() { must(r, os.RemoveAll(dir)) })
	must(r, os.WriteFile(filepath.Join(dir, "daemon.json"), []byte("{}"), 0o600))
	d := dockerHost{r, "unix://" + filepath.Join(dir, "socket")}

	// "ip netns exec" would hide the cgroups from the daemon. Its mounts end with its own namespace.
	r.background(exec.Command("nsenter", "--net=/run/netns/parley.test."+host, "unshare", "--mount", "dockerd", "--host", d.socket,
		"--config-file", dir+"/daemon.json", "--data-root", dir+"/data", "--exec-root", dir+"/exec", "--pidfile", dir+"/pid",
		"--containerd-namespace", "parley-test-"+host, "--containerd-plugins-namespace", "parley-test-plugins-"+host, "--storage-driver", "vfs"))
	r.Setenv("DOCKER_HOST", d.socket)
	must(r, r.StartAgent(host))
	return d
}

func (d dockerHost) docker(args ...string) string {
	d.Helper()
	return strings.TrimSpace(labtest.Run(d, "docker", append([]string{"--host", d.socket}, args...)...))
}

// addImage waits for the daemon, and gives it an image that borrows the machine's programs.
func (d dockerHost) addImage() {
	labtest.Eventually(d, func() error { return exec.Command("docker", "--host", d.socket, "version").Run() })
	dir := d.TempDir()
	labtest.Run(d, "sh", "-ec", fmt.Sprintf("cd %s; mkdir usr; ln -s usr/lib usr/lib64 usr/bin .; tar c . | docker --host %s import - empty", dir, d.socket))
}

// send starts a container that sends to a probe's receiver, and returns when its first bytes have arrived.
func (d dockerHost) send(to *traffic.Probe, flags ...string) *traffic.Probe {
	command := fmt.Sprintf("exec cat /dev/zero >/dev/tcp/%v/%d", d.Addresses(to.To)[0], to.Port)
	id := d.docker(append(append([]string{"run", "--detach", "--volume", "/usr:/usr:ro"}, flags...), "empty", "/usr/bin/bash", "-c", command)...)
	d.Cleanup(func() { d.docker("rm", "--force", id) })
	labtest.Eventually(d, func() error {
		if to.Received() == 0 {
			return fmt.Errorf("nothing arrives from %s", flags)
		}
		return nil
	})
	return to
}

func TestDrillContainersWithOneLabelShareAFabricCap(t *testing.T) {
	const limit = 24 * mbit
	r := upWithWorld(t, twoRacks, `{name: ml, match: {container_label: team=ml}, fabric: {tx: {max: 24Mbit}}},
	  {name: builds, match: {container: "build-*"}, machine: {max: 4Mbit}}`, "h11", "h12", "h21")
	h11, h12, h21 := r.startDocker("h11"), r.startDocker("h12"), r.startDocker("h21")
	for _, d := range []dockerHost{h11, h12, h21} {
		d.addImage()
	}
	r.expectWarnings()
	port := uint16(5000)
	sink := func(host string) *traffic.Probe {
		port++
		return r.open(traffic.Flow{To: host, Port: port, TCP: 1})
	}

	// The racks share the cap equally, and so do the hosts of a rack.
	team := []*traffic.Probe{h11.send(sink("outside"), "--label", "team=ml"), h21.send(sink("h11"), "--label", "team=ml")}
	build := h21.send(sink("outside"), "--name", "build-1", "--label", "team=web", "--network", "host")
	r.expectWithin(0.05, want{team[0]: limit / 2, team[1]: limit / 2, build: 4 * mbit})
	team = append(team, h12.send(sink("outside"), "--label", "team=ml"))
	time.Sleep(time.Second)
	total := traffic.Sum(rateOver(time.Second, team...))
	t.Logf("a second after a third container began to send, all had %.3f of the cap; it had sent %v by the end of the next", ratio(total, limit), team[2].Received())
	if most := limit.Over(2 * time.Second); total > limit.Scale(1.1) || team[2].Received() > most {
		t.Fail()
	}
	r.expectWithin(0.05, want{team[0]: limit / 4, team[1]: limit / 2, team[2]: limit / 4})
	t.Logf("then all had %.3f", ratio(traffic.Sum(rateOver(time.Second, team...)), limit))
	r.expectWarnings()
}
