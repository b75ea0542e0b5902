package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

// A foreignProgram is somebody else's eBPF program. It counts each packet, and gives a verdict that ends the chain.
type foreignProgram struct {
	*ebpf.Program
	count *ebpf.Map
}

const (
	tcPass  = 0
	xdpDrop = 1
)

// loadForeign returns a program that first runs some instructions, with the packet in R1.
func loadForeign(t testing.TB, kind ebpf.ProgramType, verdict int32, first ...asm.Instruction) foreignProgram {
	count, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1})
	must(t, err)
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "foreign", Type: kind, Instructions: append(first,
		asm.LoadMapValue(asm.R1, count.FD(), 0),
		asm.Mov.Imm(asm.R2, 1),
		asm.StoreXAdd(asm.R1, asm.R2, asm.DWord),
		asm.Mov.Imm(asm.R0, verdict),
		asm.Return(),
	)})
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(program.Close(), count.Close())) })
	return foreignProgram{program, count}
}

func (p foreignProgram) expectToRun(t testing.TB) {
	t.Helper()
	var before, after uint64
	must(t, p.count.Lookup(uint32(0), &before))
	time.Sleep(500 * time.Millisecond)
	must(t, p.count.Lookup(uint32(0), &after))
	if after-before < 50 {
		t.Errorf("the other program saw %d packets in half a second", after-before)
	}
}

// An attacher puts a program as early as it can at one hook of a device, and returns what removes it.
type attacher func(device netlink.Link, egress bool, program *ebpf.Program) (remove func() error, err error)

func inTCX(device netlink.Link, egress bool, program *ebpf.Program) (func() error, error) {
	options := link.TCXOptions{Interface: device.Attrs().Index, Program: program, Attach: ebpf.AttachTCXIngress, Anchor: link.Head()}
	if egress {
		options.Attach = ebpf.AttachTCXEgress
	}
	attached, err := link.AttachTCX(options)
	if err != nil {
		return nil, err
	}
	return attached.Close, nil
}

func onClsact(priority uint16) attacher {
	return func(device netlink.Link, egress bool, program *ebpf.Program) (func() error, error) {
		index := device.Attrs().Index
		clsact := &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0)}}
		if err := netlink.QdiscAdd(clsact); err != nil && !errors.Is(err, unix.EEXIST) {
			return nil, err
		}
		attrs := netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Handle: 1, Priority: priority, Protocol: unix.ETH_P_ALL}
		if egress {
			attrs.Parent = netlink.HANDLE_MIN_EGRESS
		}
		err := netlink.FilterAdd(&netlink.BpfFilter{FilterAttrs: attrs, Fd: program.FD(), Name: "foreign", DirectAction: true})
		return func() error { return netlink.FilterDel(&netlink.GenericFilter{FilterAttrs: attrs, FilterType: "bpf"}) }, err
	}
}

// attach puts a program on the eth0 of the host a.
func (r rig) attach(how attacher, egress bool, program foreignProgram) (remove func()) {
	r.Helper()
	const host = "a"
	var undo func() error
	must(r, r.Do(host, func() error {
		device, err := netlink.LinkByName("eth0")
		if err == nil {
			undo, err = how(device, egress, program.Program)
		}
		return err
	}))
	return func() { must(r, r.Do(host, undo)) }
}

// detachPrograms removes all from a device, as another tool might.
func (r rig) detachPrograms(host, name string) {
	r.Helper()
	if !hasTCX(r) {
		r.run(host, "tc qdisc del dev "+name+" clsact || true")
		return
	}
	must(r, r.Do(host, func() error {
		device, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		for _, hook := range []ebpf.AttachType{ebpf.AttachTCXEgress, ebpf.AttachTCXIngress} {
			attached, err := link.QueryPrograms(link.QueryOptions{Target: device.Attrs().Index, Attach: hook})
			if err != nil {
				return err
			}
			for _, p := range attached.Programs {
				program, err := ebpf.NewProgramFromID(p.ID)
				if err != nil {
					return err
				}
				err = link.RawDetachProgram(link.RawDetachProgramOptions{Target: device.Attrs().Index, Attach: hook, Program: program})
				if err := errors.Join(err, program.Close()); err != nil {
					return err
				}
			}
		}
		return nil
	}))
}

func hasTCX(t testing.TB) bool {
	var major, minor int
	_, err := fmt.Sscanf(labtest.Run(t, "uname", "-r"), "%d.%d", &major, &minor)
	must(t, err)
	return major > 6 || major == 6 && minor >= 6
}

const bothCaps = "{" + serviceA + ", machine: {tx: {max: 4Mbit}}}, {" + serviceB + ", machine: {rx: {max: 3Mbit}}}"

// sendBothWays offers twice each cap of bothCaps, from the host a and to it.
func (r rig) sendBothWays() want {
	return want{
		r.send(traffic.Flow{From: "a", To: "b", Port: 5000, UDP: 8 * mbit}): 4 * mbit,
		r.send(traffic.Flow{From: "b", To: "a", Port: 5100, UDP: 6 * mbit}): 3 * mbit,
	}
}

func (r rig) awaitRates(w want) {
	r.Helper()
	for probe, rate := range w {
		awaitRate(r, probe, rate)
	}
}

func TestDrillCapsHoldBesideAProgramThatEndsTheChain(t *testing.T) {
	attachers := map[string]attacher{"cls_bpf": onClsact(1)}
	if hasTCX(t) {
		attachers["tcx"] = inTCX
	}
	for name, how := range attachers {
		t.Run(name, func(t *testing.T) {
			r := up(t, pair("100Mbit"), bothCaps, "a")
			egress, ingress := loadForeign(t, ebpf.SchedCLS, tcPass), loadForeign(t, ebpf.SchedCLS, tcPass)
			removeEgress, removeIngress := r.attach(how, true, egress), r.attach(how, false, ingress)
			must(t, r.StartAgent("a"))
			caps := r.sendBothWays()
			r.awaitRates(caps)
			expectHeld(t, "attached before the agent", caps, func() {})

			expectHeld(t, "attached after the agent", caps, func() {
				removeEgress()
				removeIngress()
				removeEgress, removeIngress = r.attach(how, true, egress), r.attach(how, false, ingress)
			})
			egress.expectToRun(t)
			ingress.expectToRun(t)
			r.expectNoBrokenPromise()
			removeEgress()
			removeIngress()
		})
	}
}

func TestTrafficThatEscapesTheAgentIsReported(t *testing.T) {
	r := up(t, pair("100Mbit"), bothCaps)
	caps := r.sendBothWays()

	// A later program that clears the priority does not take a packet out of its class.
	const priorityOffset = 32 // in struct __sk_buff
	clearsPriority := loadForeign(t, ebpf.SchedCLS, tcPass, asm.Mov.Imm(asm.R2, 0), asm.StoreMem(asm.R1, priorityOffset, asm.R2, asm.Word))
	remove := r.attach(onClsact(9), true, clearsPriority)
	r.awaitRates(caps)
	remove()

	inXDP := func(device netlink.Link, _ bool, program *ebpf.Program) (func() error, error) {
		err := netlink.LinkSetXdpFdWithFlags(device, program.FD(), unix.XDP_FLAGS_DRV_MODE)
		return func() error { return netlink.LinkSetXdpFdWithFlags(device, -1, unix.XDP_FLAGS_DRV_MODE) }, err
	}
	r.run("b", "ip neighbor change 10.0.0.1 dev eth0 nud permanent")
	remove = r.attach(inXDP, false, loadForeign(t, ebpf.XDP, xdpDrop))
	awaitWarning(t, r.Client(), 20*time.Second, "unseen_traffic host a", "receives about", "XDP")
	for _, args := range [][]string{{"explain", "a", "--host", "a"}, {"explain", "a"}} {
		if told := r.client(args...); !strings.Contains(told, "Mind host a: eth0 receives") {
			t.Error(told)
		}
	}
	if metrics := r.agentMetrics("a"); !containsAll(metrics, `parley_agent_unseen_bytes_per_second{direction="tx"} 0`+"\n") ||
		containsAll(metrics, `parley_agent_unseen_bytes_per_second{direction="rx"} 0`+"\n") {
		t.Error(metrics)
	}
	remove()
}
