//go:build guest

package e2e

import (
	"fmt"
	"hash/fnv"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netns"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

// A server is the guest itself, set up as an operator would, with nothing from Parley's lab.
// It has the Debian package and a running systemd, and the host name "guest".
//
// QEMU gives it two cables of 10 Mbit/s, eth0 to eth1 and eth2 to eth3. Their far ends go to a
// bridge in the namespace "switch", which leads to the host "peer". The two hosts talk on VLAN 100.
type server struct {
	*testing.T
	client api.Client
}

const serverAddress, peerAddress = "10.0.100.1", "10.0.100.2"

func (s server) sh(script string) string {
	s.Helper()
	return labtest.Run(s, "sh", "-ec", script)
}

// cableServer runs two scripts, which join the cables to the guest's device "uplink" and to the switch's bridge "br0".
func cableServer(t *testing.T, guestSide, switchSide string) server {
	s := server{t, api.Client{Server: "http://127.0.0.1:7680"}}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(s.sh("journalctl --no-pager --lines 30 --unit parley-agent"))
		}
		s.sh(`systemctl stop parley-agent parley-controller; rm -rf /var/lib/parley/*
			for device in eth0 eth2; do parley agent --interface $device --clean; done
			parley agent --interface late --clean || true # it is gone, but its queues may not be
			ip link del uplink || true
			for device in eth1 eth3; do ip -n switch link set $device netns 1; done
			ip netns del switch; ip netns del peer`)
	})
	s.sh(`modprobe virtio_net; modprobe bonding max_bonds=0
		ip netns add switch; ip netns add peer
		for device in eth0 eth1 eth2 eth3; do ip link set $device down; done
		for device in eth1 eth3; do ip link set $device netns switch; done
		ip -n switch link add br0 up type bridge
		ip -n switch link add to-peer up master br0 type veth peer name eth0 netns peer
		ip -n peer link set eth0 up
		ip -n peer link add link eth0 name eth0.100 up type vlan id 100
		ip -n peer address add ` + peerAddress + `/24 dev eth0.100
		ip netns exec switch sh -ec '` + switchSide + `'
		` + guestSide + `
		ip link set uplink up
		ip link add link uplink name uplink.100 up type vlan id 100
		ip address add ` + serverAddress + `/24 dev uplink.100
		ip route add default via ` + peerAddress)
	return s
}

// start enables the package's units, with no name and no interface, and runs the peer's agent.
func (s server) start(rate, list string) {
	const controller = serverAddress + ":7654"
	s.sh(`echo 'FLAGS="--insecure --grpc ` + controller + `"' >/etc/default/parley-controller
		echo 'FLAGS="--insecure --controller ` + controller + `"' >/etc/default/parley-agent
		systemctl start parley-controller parley-agent`)
	topology := fmt.Sprintf(`{kind: topology, version: 1, racks: [{name: r, hosts: [
	  {name: guest, rate: %s, addresses: %s}, {name: peer, rate: 100Mbit, addresses: %s}]}]}`, rate, serverAddress, peerAddress)
	labtest.EventuallyWithin(s, 2*time.Minute, func() error {
		_, err := s.client.Apply(s.Context(), api.Write{}, document.File{Name: "topology", Data: []byte(topology)}, services(list))
		return err
	})
	agent := exec.Command("ip", "netns", "exec", "peer", "parley", "agent", "--name=peer", "--interface=eth0.100", "--metrics=off", "--insecure", "--controller="+controller)
	rig{TB: s.T}.background(agent)
	s.awaitNoWarnings()
}

func (s server) awaitNoWarnings() {
	s.Helper()
	labtest.EventuallyWithin(s, 2*time.Minute, func() error {
		time.Sleep(200 * time.Millisecond)
		status, err := s.client.Status(s.Context())
		if err == nil && (len(status.Warnings) > 0 || len(status.Racks) == 0 || status.Racks[0].Agents != 2) {
			err = fmt.Errorf("the status is %+v", status)
		}
		return err
	})
}

func (s server) Addresses(host string) []netip.Addr {
	return []netip.Addr{netip.MustParseAddr(map[string]string{"guest": serverAddress, "peer": peerAddress}[host])}
}

func (s server) Do(host string, f func() error) error {
	if host == "guest" {
		return f()
	}
	namespace, err := netns.GetFromName(host)
	if err != nil {
		return err
	}
	defer namespace.Close()
	home, err := netns.GetFromPid(os.Getppid())
	if err != nil {
		return err
	}
	defer home.Close()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	must(s, netns.Set(namespace))
	defer func() { must(s, netns.Set(home)) }()
	return f()
}

func (s server) send(f traffic.Flow) *traffic.Probe {
	s.Helper()
	probe, err := traffic.Open(s, f)
	must(s, err)
	s.Cleanup(probe.Close)
	must(s, probe.Send(true))
	return probe
}

// expectShaped waits until the agent's only queues are those of a device, whose names hold a hash of its own.
func (s server) expectShaped(device string) {
	s.Helper()
	hash := fnv.New32a()
	hash.Write([]byte(device))
	queues := strings.ReplaceAll("parley-rx-HASH\nparley-tx-HASH\n", "HASH", fmt.Sprintf("%05x", hash.Sum32()>>12))
	labtest.EventuallyWithin(s, time.Minute, func() error {
		time.Sleep(200 * time.Millisecond)
		if shaped := s.sh("tc qdisc show | grep 'htb 7061:' | cut -d ' ' -f 5 | sort"); shaped != queues {
			return fmt.Errorf("the queues are at %q, want those of %s at %q", shaped, device, queues)
		}
		return nil
	})
}

const eachCableToTheBridge = "for device in eth1 eth3; do ip link set $device up master br0; done"

func bondOf(name, mode, first, second string) string {
	return fmt.Sprintf("ip link add %s type bond mode %s miimon 100; for device in %s %s; do ip link set $device master %[1]s; done", name, mode, first, second)
}

func TestGuestCapsHoldOnABondUnderAVLAN(t *testing.T) {
	s := cableServer(t, bondOf("uplink", "active-backup", "eth0", "eth2"), eachCableToTheBridge)
	s.start("10Mbit", bothCaps)
	s.expectShaped("uplink")
	upload := s.send(traffic.Flow{From: "guest", To: "peer", Port: 5000, UDP: 8 * mbit})
	download := s.send(traffic.Flow{From: "peer", To: "guest", Port: 5100, UDP: 6 * mbit})
	awaitRate(t, upload, 4*mbit)
	awaitRate(t, download, 3*mbit)
	both := want{upload: 4 * mbit, download: 3 * mbit}
	expectHeld(t, "steady", both, func() {})

	expectHeld(t, "through a failover", both, func() {
		const activeMember = "cat /sys/class/net/uplink/bonding/active_slave"
		failed := strings.TrimSpace(s.sh(activeMember))
		s.sh(fmt.Sprintf("ip link set %s down; while [ $(%s) = %[1]s ]; do sleep 0.1; done; ip link set %[1]s up", failed, activeMember))
	})

	// The receive cap is left out here: no feedback is sent while no agent runs.
	expectHeld(t, "through a restart", want{upload: 4 * mbit}, func() {
		s.sh("systemctl restart parley-agent")
		s.awaitNoWarnings()
	})
	awaitRate(t, download, 3*mbit)

	must(t, upload.Send(false))
	must(t, download.Send(false))
	overTCP := s.send(traffic.Flow{From: "guest", To: "peer", Port: 5001, TCP: 1})
	awaitRate(t, overTCP, 4*mbit)
	expectHeld(t, "TCP", want{overTCP: 4 * mbit}, func() {})
	if restarts := s.sh("systemctl show --value --property NRestarts parley-agent"); restarts != "0\n" {
		t.Errorf("systemd had to restart the agent %s times", restarts)
	}
}

func TestGuestABondThatLosesAMemberHasLessCapacity(t *testing.T) {
	s := cableServer(t, bondOf("uplink", "802.3ad lacp_rate fast", "eth0", "eth2"), bondOf("lag", "802.3ad lacp_rate fast", "eth1", "eth3")+"; ip link set lag up master br0")
	s.start("20Mbit", "{"+serviceA+", machine: {tx: {min: 12Mbit}}}")
	// QEMU's cables carry any rate, so only the agent limits this.
	upload := s.send(traffic.Flow{From: "guest", To: "peer", Port: 5000, UDP: 22 * mbit})
	awaitRate(t, upload, 18*mbit)

	s.sh("ip link set eth2 down; ip -n switch link set eth3 down")
	awaitWarning(t, s.client, time.Minute, "degraded host guest", "uplink carries 10Mbit of its 20Mbit without eth2")
	awaitRate(t, upload, 9*mbit)
	if told := s.sh("parley explain a --host guest"); !containsAll(told, "host guest is full, at 9Mbit", "Repair the bond") {
		t.Error(told)
	}

	s.sh("ip link set eth2 up; ip -n switch link set eth3 up")
	awaitRate(t, upload, 18*mbit)
}

// The guest has a bridge over its NIC, as a host of virtual machines has, and fq as that NIC's default qdisc.
// The NIC then joins a bond while the agent runs.
func TestGuestTheAgentFollowsItsNIC(t *testing.T) {
	s := cableServer(t, `sysctl -q net.core.default_qdisc=fq; tc qdisc add dev eth0 root pfifo; tc qdisc del dev eth0 root
		ip link add uplink type bridge; ip link set eth0 up master uplink
		ip link add vm0 up master uplink type veth peer name vm0-inside`, eachCableToTheBridge)
	t.Cleanup(func() { s.sh("sysctl -q net.core.default_qdisc=fq_codel; ip link del vm0; ip link del late") })
	s.start("10Mbit", bothCaps)
	s.expectShaped("eth0")
	upload := s.send(traffic.Flow{From: "guest", To: "peer", Port: 5000, UDP: 8 * mbit})
	download := s.send(traffic.Flow{From: "peer", To: "guest", Port: 5100, UDP: 6 * mbit})
	awaitRate(t, upload, 4*mbit)
	awaitRate(t, download, 3*mbit)

	s.sh("ip link set eth0 down nomaster; " + bondOf("late", "active-backup", "eth0", "eth2") + "; ip link set late up master uplink")
	s.expectShaped("late")
	s.sh("ip link set eth0 down")
	awaitRate(t, upload, 4*mbit)
	awaitRate(t, download, 3*mbit)
	if root := s.sh("ip link set eth0 up; tc qdisc show dev eth0"); !strings.Contains(root, "qdisc fq ") {
		t.Errorf("the member has not got its default qdisc back: %s", root)
	}
}
