package e2e

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/internal/cgroupfs"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/lab"
)

// A tenant is one end of a flow: something that runs on a host, and opens sockets there.
type tenant struct {
	host      string
	cgroup    string // under testCgroup, which is made when it is first used
	uid       int
	namespace string // that of a guest
	address   string // at which it receives, if that is not the host's
}

const testCgroup = "/parley-test"

// tenants is a traffic.Network of them, by name. Any other name is a host's.
type tenants struct {
	rig
	byName map[string]tenant
}

func (r rig) with(byName map[string]tenant) tenants { return tenants{r, byName} }

func (ts tenants) Addresses(name string) []netip.Addr {
	if address := ts.byName[name].address; address != "" {
		return []netip.Addr{netip.MustParseAddr(address)}
	}
	return ts.Lab.Addresses(cmp.Or(ts.byName[name].host, name))
}

// Do moves the whole test into the tenant's cgroup for the moment. A socket stays in the cgroup that it was opened in.
func (ts tenants) Do(name string, open func() error) error {
	t := ts.byName[name]
	if t.cgroup != "" {
		defer ts.enterCgroup(testCgroup + t.cgroup)()
	}
	return ts.Lab.Do(cmp.Or(t.host, name), func() error {
		if t.namespace != "" {
			guest, err := netns.GetFromName(t.namespace)
			if err != nil {
				return err
			}
			if err := errors.Join(netns.Set(guest), guest.Close()); err != nil {
				return err
			}
		}
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer func() { _ = unix.Setfsuid(0) }()
		if err := unix.Setfsuid(t.uid); err != nil {
			return err
		}
		return open()
	})
}

func (r rig) cgroupRoot() string {
	mount, err := cgroupfs.Find()
	must(r, err)
	return mount.Path
}

func (r rig) enterCgroup(path string) (leave func()) {
	own, err := os.ReadFile("/proc/self/cgroup")
	must(r, err)
	r.makeCgroup(path)
	enter := func(path string) {
		must(r, os.WriteFile(filepath.Join(r.cgroupRoot(), path, "cgroup.procs"), []byte(strconv.Itoa(os.Getpid())), 0))
	}
	enter(path)
	return func() { enter(string(regexp.MustCompile(`(?m)^0::(.*)$`).FindSubmatch(own)[1])) }
}

func (r rig) makeCgroup(path string) {
	if _, err := os.Stat(r.cgroupRoot() + path); err == nil {
		return
	}
	r.makeCgroup(filepath.Dir(path))
	must(r, os.Mkdir(r.cgroupRoot()+path, 0o755))
	r.Cleanup(func() { must(r, os.Remove(r.cgroupRoot()+path)) })
}

func (ts tenants) open(f traffic.Flow) *traffic.Probe {
	ts.Helper()
	probe, err := traffic.Open(ts, f)
	must(ts, err)
	ts.Cleanup(probe.Close)
	return probe
}

func (ts tenants) send(f traffic.Flow) *traffic.Probe {
	ts.Helper()
	probe := ts.open(f)
	must(ts, probe.Send(true))
	return probe
}

// addGuest gives a host a container-like guest at an address of a /24, whose first address is that of the host's bridge.
func (r rig) addGuest(host, cgroup, address string) tenant {
	gateway := netip.PrefixFrom(netip.MustParseAddr(address), 24).Masked().Addr().Next()
	namespace, port := "parley-test-guest-"+address, fmt.Sprint("guest", netip.MustParseAddr(address).As4()[3])
	labtest.Run(r, "ip", "netns", "add", namespace)
	r.Cleanup(func() { labtest.Run(r, "ip", "netns", "delete", namespace) })
	r.run(host, fmt.Sprintf(`
		if ip link add guests type bridge; then ip address add %[1]v/24 dev guests; ip link set guests up; fi
		echo 1 >/proc/sys/net/ipv4/ip_forward
		ip link add %[2]s master guests up type veth peer name eth0 netns %[3]s
		ip -n %[3]s address add %[4]s/24 dev eth0; ip -n %[3]s link set eth0 up; ip -n %[3]s route add default via %[1]v`,
		gateway, port, namespace, address))
	return tenant{host: host, cgroup: cgroup, namespace: namespace, address: address}
}

// addNAT adds a rule to a hook of a host's NAT.
func (r rig) addNAT(host, hook, rule string) {
	r.run(host, fmt.Sprintf(`nft 'add table ip nat; add chain ip nat %[1]s { type nat hook %[1]s priority 0; }; add rule ip nat %[1]s %[2]s'`, hook, rule))
}

// raiseMTU makes room for a tunnel's headers around a full frame.
func (r rig) raiseMTU(hosts ...string) {
	r.run(lab.Switches, `for device in /sys/class/net/*/; do ip link set $(basename $device) mtu 1600; done`)
	for _, host := range hosts {
		r.run(host, "ip link set eth0 mtu 1600")
	}
}

// addTunnel joins two hosts by a device "tunnel" of some kind, with the addresses 192.168.60.1 and .2.
func (r rig) addTunnel(kind, a, b string) {
	for i, ends := range [][2]string{{a, b}, {b, a}} {
		r.run(ends[0], fmt.Sprintf("ip link add tunnel mtu 1500 up type %s remote %v; ip address add 192.168.60.%d/24 dev tunnel", kind, r.Addresses(ends[1])[0], i+1))
	}
}

const vxlan = "vxlan id 7 dstport 4789"
