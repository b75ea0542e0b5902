package e2e

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/lab"
)

// A cluster is a lab with two controllers and three members of etcd, each in a namespace of its own.
// They, the hosts and the switches share a management network, on which everything has TLS.
type cluster struct {
	rig
	dir       string
	running   map[string]*exec.Cmd
	agentless []string
}

var (
	controllers, etcds = []string{"c1", "c2"}, []string{"e1", "e2", "e3"}
	addressOf          = map[string]string{"e1": "172.31.0.11", "e2": "172.31.0.12", "e3": "172.31.0.13", "c1": "172.31.0.21", "c2": "172.31.0.22"}
)

func join(names []string, format, separator string) string {
	var parts []string
	for _, name := range names {
		parts = append(parts, strings.NewReplacer("NAME", name, "ADDRESS", addressOf[name]).Replace(format))
	}
	return strings.Join(parts, separator)
}

func upCluster(t testing.TB, topology, list string, agentless ...string) *cluster {
	labtest.NeedPrograms(t, "etcd")
	c := &cluster{dir: t.TempDir(), running: map[string]*exec.Cmd{}, agentless: agentless}
	c.rig = upWith(t, lab.Config{Plain: true}, topology, list)
	must(t, os.WriteFile(c.path("topology.yaml"), []byte(topology), 0o644))
	labtest.Run(t, binary(t), "certs", "--dir", c.dir, "-f", c.path("topology.yaml"), "--controller", join(controllers, "ADDRESS", ","), "--etcd", join(etcds, "ADDRESS", ","))
	t.Cleanup(func() {
		for name := range c.running {
			c.kill(name)
		}
		if t.Failed() {
			t.Log(labtest.Run(t, "sh", "-c", "grep -H . "+c.Dir()+"/c?.log | sort -t: -k2 | tail -n 40"))
		}
	})

	script := "ip link add mgmt up type bridge; ip address add 172.31.0.1/24 dev mgmt\n"
	for i, name := range slices.Concat(etcds, controllers, c.Topology().HostNames()) {
		address, namespace := addressOf[name], "parley.test."+name
		if address == "" {
			address = fmt.Sprint("172.31.0.", 100+i)
		} else {
			labtest.Run(t, "ip", "netns", "add", namespace) // the lab removes it, by its name
		}
		script += fmt.Sprintf("ip link add m-%s up master mgmt type veth peer name mgmt0 netns %s\n", name, namespace)
		script += fmt.Sprintf("ip -n %s -batch - <<END\naddress add %s/24 dev mgmt0\nlink set mgmt0 up\nlink set lo up\nEND\n", namespace, address)
	}
	c.run(lab.Switches, script)
	c.start(etcds...)
	c.start(controllers...)
	labtest.Eventually(t, func() error {
		_, err := c.at("c1").Apply(t.Context(), api.Write{}, document.File{Name: "topology.yaml", Data: []byte(topology)}, services(list))
		return err
	})
	c.run(lab.Switches, fmt.Sprintf(`cd %s; ovs-vsctl set-ssl $PWD/key.pem $PWD/cert.pem $PWD/ca.pem
		for bridge in $(ovs-vsctl list-br); do ovs-vsctl set-controller $bridge %s; done
		for id in $(ovs-vsctl --bare --columns _uuid list controller); do ovs-vsctl set controller $id connection_mode=out-of-band max_backoff=1000; done`,
		c.path("any-switch"), join(controllers, "ssl:ADDRESS:6653", " ")))
	for _, host := range c.Topology().HostNames() {
		if !slices.Contains(agentless, host) {
			c.start(host)
		}
	}
	c.settle(controllers...)
	return c
}

func (c *cluster) path(name string) string { return filepath.Join(c.dir, name) }

// start runs members of etcd, controllers or agents. An agent is told of just one controller.
func (c *cluster) start(names ...string) {
	for _, name := range names {
		argv := binary(c) + " agent --name NAME --interface eth0 --tls DIR/hosts/NAME --controller " + addressOf["c1"] + ":7654"
		switch {
		case slices.Contains(etcds, name):
			// A member that starts would take the cores from the lab's traffic.
			argv = `nice -n 10 etcd --name NAME --data-dir DIR/NAME --listen-client-urls https://ADDRESS:2379 --advertise-client-urls https://ADDRESS:2379
				--listen-peer-urls http://ADDRESS:2380 --initial-advertise-peer-urls http://ADDRESS:2380 --initial-cluster ` + join(etcds, "NAME=http://ADDRESS:2380", ",") + `
				--client-cert-auth --trusted-ca-file DIR/etcd/ca.pem --cert-file DIR/etcd/cert.pem --key-file DIR/etcd/key.pem`
		case slices.Contains(controllers, name):
			argv = binary(c) + ` controller --name NAME --tls DIR/controller --http ADDRESS:7680 --grpc ADDRESS:7654 --openflow ADDRESS:6653
				--etcd-tls DIR/etcd-client --etcd ` + join(etcds, "https://ADDRESS:2379", ",")
		}
		words := strings.Fields(strings.ReplaceAll(join([]string{name}, argv, ""), "DIR", c.dir))
		log, err := os.OpenFile(filepath.Join(c.Dir(), name+".log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
		must(c, err)
		cmd := c.Command(context.Background(), name, words[0], words[1:]...)
		cmd.Stdout, cmd.Stderr, c.running[name] = log, log, cmd
		must(c, cmd.Start())
		must(c, log.Close())
	}
}

func (c *cluster) kill(name string) {
	must(c, c.running[name].Process.Kill())
	_ = c.running[name].Wait()
	delete(c.running, name)
}

func (c *cluster) log(name string) string {
	text, _ := os.ReadFile(filepath.Join(c.Dir(), name+".log"))
	return string(text)
}

// at returns an admin's client of a controller. It runs beside the controller, so that no cut comes between them.
func (c *cluster) at(name string) api.Client {
	secure, err := identity.Trust(c.path("ca.pem"))
	must(c, err)
	token, err := os.ReadFile(c.path("admin.token"))
	must(c, err)
	dial := func(_ context.Context, network, address string) (conn net.Conn, err error) {
		err = c.Do(name, func() (err error) {
			conn, err = net.DialTimeout(network, address, time.Second)
			return err
		})
		return conn, err
	}
	transport := &http.Transport{TLSClientConfig: secure, DialContext: dial, DisableKeepAlives: true}
	return api.Client{Server: "https://" + addressOf[name] + ":7680", Token: strings.TrimSpace(string(token)), HTTP: &http.Client{Transport: transport}}
}

func (c *cluster) status(name string) api.Status {
	status, err := c.at(name).Status(c.Context())
	must(c, err)
	return status
}

func other(controller string) string { return controllers[1-slices.Index(controllers, controller)] }

// settle waits until just these controllers run the site, each of them says so, and all agents are shaping under them.
func (c *cluster) settle(members ...string) {
	c.Helper()
	labtest.Eventually(c, func() error {
		for _, name := range members {
			status, err := c.at(name).Status(c.Context())
			if err != nil {
				return err
			}
			agents := len(c.agentless)
			for _, r := range status.Racks {
				agents += r.Agents
				if r.Learning || !slices.Contains(members, r.Owner) {
					err = fmt.Errorf("rack %s is not taken over", r.Name)
				}
			}
			if err != nil || len(status.Controllers) != len(members) || agents != len(c.Topology().HostNames()) ||
				slices.ContainsFunc(status.Switches, func(s api.Switch) bool { return !s.Programmed }) ||
				slices.ContainsFunc(status.Warnings, func(w api.Warning) bool { return w.Code != "no_agent" }) {
				return fmt.Errorf("%s says %+v", name, status)
			}
		}
		return nil
	})
}

// link plugs machines into the management network, or pulls them out.
func (c *cluster) link(state string, names ...string) {
	c.run(lab.Switches, join(names, "ip link set m-NAME "+state, ";"))
}
