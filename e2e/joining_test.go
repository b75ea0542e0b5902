package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/lab"
)

// An openSite is a lab whose controller is told of just the racks. The lab's own topology, with the hosts, only builds the machines.
type openSite struct{ rig }

func upOpen(t testing.TB, machines, racks, list string) openSite {
	r := upWith(t, lab.Config{Plain: true}, machines, "")
	must(t, r.StartController(t.Context()))
	must(t, r.Apply(t.Context(), document.File{Name: "racks.yaml", Data: []byte(racks)}, services(list)))
	return openSite{r}
}

// join starts an agent on a machine. It returns a function that waits for a text in its log, and one that stops it.
func (s openSite) join(machine string, flags ...string) (expectLog func(string), stop func()) {
	log, err := os.CreateTemp(s.Dir(), "agent."+machine+".*.log")
	must(s, err)
	defer log.Close()
	args := []string{"agent", "--metrics", "off", "--controller", "unix:" + filepath.Join(s.Dir(), "agents.sock")}
	cmd := s.Command(s.Context(), machine, binary(s), append(args, flags...)...)
	cmd.Stderr = log
	must(s, cmd.Start())
	stop = func() {
		_ = cmd.Process.Signal(syscall.SIGTERM) // it may have been stopped before
		_ = cmd.Wait()
	}
	s.Cleanup(stop)
	return func(want string) {
		s.Helper()
		labtest.Eventually(s, func() error {
			text, err := os.ReadFile(log.Name())
			if err == nil && !strings.Contains(string(text), want) {
				err = fmt.Errorf("%q is not in\n%s", want, text)
			}
			return err
		})
	}, stop
}

// expectShaping waits until so many agents are shaping, with no warning.
func (s openSite) expectShaping(count int) {
	s.Helper()
	labtest.EventuallyWithin(s, 2*time.Minute, func() error {
		status, err := s.Client().Status(s.Context())
		shaping := 0
		for _, r := range status.Racks {
			shaping += r.Agents
		}
		if err == nil && (shaping != count || len(status.Warnings) > 0) {
			err = fmt.Errorf("%d agents are shaping, with %v", shaping, status.Warnings)
		}
		return err
	})
}

// parley runs a client command, and returns all that it prints.
func (s openSite) parley(args string) string {
	return labtest.Run(s, binary(s), append(strings.Fields(args), "--server", s.Client().Server)...)
}

// expectHolder waits until an address belongs to a host, and returns how long that took.
func (s openSite) expectHolder(address, host string) time.Duration {
	s.Helper()
	start := time.Now()
	labtest.Eventually(s, func() error {
		joined, err := s.Client().JoinedHosts(s.Context(), api.Filter{})
		holds := func(h api.JoinedHost) bool {
			return h.Name == host && slices.Contains(h.Addresses, netip.MustParseAddr(address))
		}
		if err == nil && !slices.ContainsFunc(joined.Hosts, holds) {
			err = fmt.Errorf("%s does not have %s in %+v", host, address, joined)
		}
		return err
	})
	return time.Since(start)
}

// expectAnswer waits until an address answers a machine's ping, and returns how long that took.
func (s openSite) expectAnswer(machine, address string) time.Duration {
	s.Helper()
	start := time.Now()
	labtest.Eventually(s, func() error {
		// The kernel would wait a second before it asks again who has the address.
		return s.Command(s.Context(), machine, "sh", "-c", "ip neighbour flush to "+address+" nud all; ping -c 1 -W 0.1 "+address).Run()
	})
	return time.Since(start)
}

func TestDrillTwentyHostsJoin(t *testing.T) {
	const floating = "10.0.2.100"
	machines := "{kind: topology, version: 1, racks: ["
	for rack := 1; rack <= 2; rack++ {
		machines += fmt.Sprintf("{name: r%d, hosts: [", rack)
		for i := range 10 {
			machines += fmt.Sprintf("{name: h%d%d, rate: 200Mbit, addresses: 10.0.%[1]d.1%[2]d},", rack, i)
		}
		machines += "]},"
	}
	machines += "{name: r3, hosts: {name: rogue, rate: 200Mbit, addresses: 10.0.1.99}}]}"
	const racks = `{kind: topology, version: 1, racks: [
	  {name: r1, rate: 200Mbit, subnets: 10.0.1.0/24}, {name: r2, rate: 200Mbit, subnets: 10.0.2.0/24}]}`
	s := upOpen(t, machines, racks, `{name: capped, match: {port: 5201}, hosts: [r1, r2], rack: {rx: {max: 20Mbit}}}`)
	stops := map[string]func(){}
	start := time.Now()
	for _, rack := range s.Topology().Racks[:2] {
		for _, h := range rack.Hosts {
			_, stops[h.Name] = s.join(h.Name, "--name", h.Name, "--rack", rack.Name, "--rate", "200Mbit")
		}
	}
	s.expectShaping(20)
	t.Logf("20 agents were shaping after %v", time.Since(start))

	// Each receiver alone could take the whole cap, so only the controller can hold the two to it.
	first := s.send(traffic.Flow{From: "h10", To: "h20", Port: 5201, TCP: 2})
	second := s.send(traffic.Flow{From: "h11", To: "h21", Port: 5201, TCP: 2})
	s.expect(want{first: 10 * mbit, second: 10 * mbit})
	lap := traffic.Watch(first, second)

	// The first move is orderly. In the second, the host that had the address dies with it.
	s.run("h22", "ip address add "+floating+" dev eth0")
	s.expectHolder(floating, "h22")
	s.run("h22", "ip address del "+floating+" dev eth0")
	s.run("h23", "ip address add "+floating+" dev eth0")
	orderly := s.expectHolder(floating, "h23")
	stops["h23"]()
	s.run("h24", "ip address add "+floating+" dev eth0")
	sudden := s.expectHolder(floating, "h24")
	t.Logf("the address was followed after %v and %v, while the receivers had %v", orderly, sudden, lap())
	if max(orderly, sudden) > 2*time.Second {
		t.Error("that is more than 2 s")
	}
	if out := s.parley("hosts remove h23") + s.parley("hosts --rack r2"); !strings.Contains(out, "host h23 removed") || !strings.Contains(out, "10.0.2.14 "+floating) {
		t.Errorf("got\n%s", out)
	}

	expectLog, stop := s.join("rogue", "--name", "h10", "--rack", "r1")
	expectLog("another machine has this name")
	stop()
	const listed = "{kind: topology, version: 1, name: more, racks: {name: r4, subnets: 10.0.1.0/24, hosts: {name: db, rate: 1Gbit, addresses: 10.0.1.99}}}"
	must(t, s.Apply(t.Context(), document.File{Name: "more.yaml", Data: []byte(listed)}))
	expectLog, stop = s.join("rogue", "--name", "rogue", "--rack", "r1")
	expectLog("a topology gives 10.0.1.99 to another host")
	stop()
	_, err := s.Client().Delete(t.Context(), api.Write{}, document.ID{Kind: document.Topology, Name: "more"})
	must(t, err)

	must(t, s.StopController(syscall.SIGKILL))
	must(t, s.StartController(t.Context()))
	s.expectHolder("10.0.1.10", "h10")
	s.expectShaping(19)
	s.expect(want{first: 10 * mbit, second: 10 * mbit})
}

func TestDrillASwitchFindsThePortsOfHostsThatJoin(t *testing.T) {
	const network = `{kind: topology, version: 1, switches: [{name: tor1, dpid: 1}, {name: tor2, dpid: 2}],
	  links: {from: "tor1:51", to: "tor2:51", rate: 100Mbit},
	  racks: [{name: r1, switch: tor1, %s}, {name: r2, switch: tor2, %s}]}`
	machines := fmt.Sprintf(network,
		"hosts: [{name: a, port: 7, rate: 200Mbit, addresses: 10.0.0.1}, {name: astray, port: 8, rate: 200Mbit, addresses: 10.0.0.3}]",
		"hosts: {name: b, port: 9, rate: 200Mbit, addresses: 10.0.0.2}")
	s := upOpen(t, machines, fmt.Sprintf(network, "subnets: 10.0.0.0/24", "subnets: 10.0.0.0/24"), `{name: capped, match: {port: 5201}, rack: {max: 10Mbit}}`)
	_, stop := s.join("a", "--name", "a", "--rack", "r1")
	s.join("b", "--name", "b", "--rack", "r2")
	s.expectShaping(2)
	if got := strings.Join(strings.Fields(s.parley("hosts")), " "); !strings.Contains(got, "a r1 7 10Gbit attached 10.0.0.1 b r2 9 10Gbit attached 10.0.0.2") {
		t.Errorf("got %s", got)
	}
	expectLog, _ := s.join("astray", "--name", "astray", "--rack", "r2")
	expectLog("it is behind port tor2:51")

	// The switches send a request for an address only to the host that has it, so an answer shows that they have followed.
	const floating = "10.0.0.100"
	s.run("b", "ip address add "+floating+" dev eth0")
	s.expectHolder(floating, "b")
	labtest.Eventually(t, func() error { // until then, requests are flooded
		if !strings.Contains(s.run(lab.Switches, "ovs-ofctl -O OpenFlow13 dump-flows tor2"), floating) {
			return errors.New("the switch has no route to the address")
		}
		return nil
	})
	s.expectAnswer("a", floating)
	s.run("b", "ip address del "+floating+" dev eth0")
	s.run("a", "ip address add "+floating+" dev eth0")
	took := s.expectAnswer("b", floating)
	t.Logf("the address answered from the other rack after %v", took)
	if took > 2*time.Second {
		t.Error("that is more than 2 s")
	}

	// With its agent gone and its interface clean, only the switch can hold the host to the cap.
	stop()
	s.run("a", binary(t)+" agent --clean")
	s.expect(want{s.send(traffic.Flow{From: "a", To: "b", Port: 5201, UDP: 40 * mbit}): 10 * mbit})
}
