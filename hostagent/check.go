package hostagent

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/nic"
	"github.com/parley-sdn/parley/hostagent/internal/shaper"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
	"github.com/parley-sdn/parley/internal/cgroupfs"
	"github.com/parley-sdn/parley/internal/report/doctor"
)

// testedKernels are those on which the tests pass real traffic through an agent.
var testedKernels = []string{"6.1", "6.12", "6.18", "7.3"}

// Check tells what this machine has and lacks for an agent with the Config's
// interface. It changes nothing, though the kernel may load modules for it.
func Check(c Config) []api.Check {
	rights := checkRights()
	checks := []api.Check{checkKernel(kernelRelease()), rights}
	if rights.State != api.CheckLacking {
		checks = append(checks, checkPrograms())
	}
	checks = append(checks, checkCgroups())
	host, err := nic.Open()
	if err != nil {
		return append(checks, doctor.Lacking("interface", err.Error(), "let this process open netlink sockets"))
	}
	defer host.Close()
	choice, err := chooseDevice(c, host)
	var device *tc.Device
	if err == nil {
		device, err = tc.Open(choice.Name)
	}
	if err != nil {
		return append(checks, doctor.Lacking("interface", err.Error(), `give --interface the Ethernet device that leads to the network; "ip link" lists them`))
	}
	defer device.Close()

	checks = append(checks, checkInterface(host, choice)...)
	if rights.State != api.CheckLacking {
		qdiscs := doctor.Of("qdiscs", device.CheckQdiscs(), "the kernel has sch_htb, sch_tbf and veth", "install the kernel's modules, and remove any block on them from /etc/modprobe.d")
		checks = append(checks, qdiscs, checkHooks(device), checkRoot(device, choice.Name))
	}
	return checks
}

func kernelRelease() string {
	var name unix.Utsname
	_ = unix.Uname(&name) // fails only for a bad pointer
	return unix.ByteSliceToString(name.Release[:])
}

func checkKernel(release string) api.Check {
	var major, minor int
	_, _ = fmt.Sscanf(release, "%d.%d", &major, &minor)
	if slices.Contains(testedKernels, fmt.Sprintf("%d.%d", major, minor)) {
		return doctor.OK("kernel", "Linux "+release+", of a series that is tested")
	}
	tested := strings.Join(testedKernels, ", ")
	if major < 5 || major == 5 && minor < 15 {
		return doctor.Note("kernel", "Linux "+release+" is older than 5.15, for which the programs are made", "use one of the tested series: "+tested)
	}
	return doctor.Note("kernel", "Linux "+release+" is untested; the tested series are "+tested, `start with "mode: observe" in the topology, and then watch "parley status"`)
}

func checkRights() api.Check {
	var sets [2]unix.CapUserData
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) // on failure it seems to have none
	has := func(capability int) bool { return sets[capability/32].Effective&(1<<(capability%32)) != 0 }
	isAdmin := has(unix.CAP_SYS_ADMIN) // which includes CAP_BPF and CAP_PERFMON
	switch {
	case !has(unix.CAP_NET_ADMIN) || !isAdmin && (!has(unix.CAP_BPF) || !has(unix.CAP_PERFMON)):
		return doctor.Lacking("rights", "an agent needs CAP_NET_ADMIN, CAP_BPF and CAP_PERFMON, and so does the rest of this check", "run it with sudo; the package's unit gives the agent these")
	case !isAdmin:
		return doctor.Note("rights", "without CAP_SYS_ADMIN, an agent cannot take over from the one before it, nor go ahead of tcx programs", "give it that too, as the package's unit does")
	}
	return doctor.OK("rights", "it has all the capabilities that an agent uses")
}

func checkPrograms() api.Check {
	d, err := datapath.Open()
	if err == nil {
		d.Close()
	}
	return doctor.Of("programs", err, "the kernel loads the agent's eBPF programs", "use a tested kernel with CONFIG_BPF_SYSCALL and CONFIG_BPF_JIT; in a container, allow the bpf system call")
}

func checkCgroups() api.Check {
	mount, err := cgroupfs.Find()
	if err != nil {
		return doctor.Note("cgroups", err.Error(), "mount cgroup2 at /sys/fs/cgroup, if rules are to name units, containers, cgroups or users")
	}
	return doctor.OK("cgroups", "cgroup v2 is at "+mount.Path+", so rules can name workloads")
}

func checkInterface(host *nic.Host, choice nic.Choice) []api.Check {
	detail := "an agent would shape " + choice.Name
	if len(choice.Reasons) > 0 {
		detail += ", since " + strings.Join(choice.Reasons, ", and ")
	}
	state, err := host.State(choice.Name)
	checks := []api.Check{doctor.Of("interface", err, detail, "try again")}
	if err == nil && !state.IsUp {
		checks = append(checks, doctor.Note("link", choice.Name+" is down, or has no carrier", "bring it up; an agent can start before that"))
	}
	if state.IsLoopback {
		checks = append(checks, doctor.Note("link", choice.Name+" carries only the traffic within this machine", "give --interface the device that leads to the network"))
	}
	if state.HasXDP {
		checks = append(checks, doctor.Note("xdp", choice.Name+" has an XDP program, and an agent does not see what that drops or forwards", "state the host's rate without that traffic"))
	}
	for _, member := range state.Bond.Members {
		if state.Bond.AddsUp && !member.IsActive {
			checks = append(checks, doctor.Note("bond", fmt.Sprintf("%s has less capacity while %s carries nothing", choice.Name, member.Name), "check the cable and the switch port of "+member.Name))
		}
	}
	return checks
}

func checkHooks(device *tc.Device) api.Check {
	if device.UsesTCX() {
		return doctor.OK("hooks", "an agent goes first in tcx")
	}
	// Only a trial tells whether the kernel has clsact and its eBPF filters.
	var trialErr error
	namespaceErr := doctor.InNewNamespace(func() error {
		trialErr = tryClsact()
		return nil
	})
	if trialErr != nil {
		return doctor.Lacking("hooks", trialErr.Error(), "install the kernel's modules sch_ingress and cls_bpf")
	}
	if obstacle := device.Obstacle(); obstacle != "" {
		return doctor.Note("hooks", "an agent misses each packet for which an earlier program or filter gives a verdict", obstacle)
	}
	if namespaceErr != nil {
		return doctor.Note("hooks", "an agent goes first on clsact, which could not be tried", "run this with sudo")
	}
	return doctor.OK("hooks", "an agent goes first on clsact")
}

func tryClsact() error {
	loopback, err := tc.Open("lo")
	if err != nil {
		return err
	}
	defer loopback.Close()
	return loopback.PrepareHooks()
}

func checkRoot(device *tc.Device, name string) api.Check {
	err := device.CheckHooks()
	switch {
	case err != nil:
		return doctor.Lacking("root", err.Error(), fmt.Sprintf(`"tc qdisc show dev %s" lists its qdiscs`, name))
	case device.IsUntouched():
		return doctor.OK("root", "an agent would leave the qdiscs of "+name+" as they are")
	case errors.Is(shaper.CheckIdle(name), datapath.ErrRunning):
		return doctor.OK("root", "an agent is running on "+name)
	}
	return doctor.Note("root", name+" keeps the static policy of an agent that has stopped", fmt.Sprintf(`start an agent, or run "parley agent --interface %s --clean"`, name))
}
