package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/internal/loop/route"
	"github.com/parley-sdn/parley/topology"
)

// openflowSocket must be in the run directory of Open vSwitch, which refuses a socket elsewhere.
const openflowSocket = "openflow.sock"

const (
	// vsctlTimeout, in seconds, keeps ovs-vsctl from waiting for ever for switches that do not start.
	vsctlTimeout = "--timeout=120"
	// switchNiceness lets the switches run ahead of the hosts' programs.
	switchNiceness = -15
	// datapathSendBuffer must hold what waits in the queues of all ports together.
	datapathSendBuffer = 256 << 20
	// datapathReceiveBuffer holds what arrives at one port while the switch waits for a processor.
	datapathReceiveBuffer = 2 << 20
)

// startSwitches runs the lab's own Open vSwitch, with a bridge for each switch.
func (l *Lab) startSwitches(ctx context.Context) error {
	if len(l.plan.Bridges) == 0 {
		return nil
	}
	if err := run(l.command(ctx, Switches, "ovsdb-tool", "create")); err != nil {
		return err
	}
	if err := l.startDaemon("ovsdb-server", Switches, "ovsdb-server", "--remote=punix:"+l.path("db.sock")); err != nil {
		return err
	}
	err := l.await(ctx, func() error { return run(l.command(ctx, Switches, "ovs-vsctl", "--no-wait", "init")) })
	if err == nil {
		err = l.startDaemon("ovs-vswitchd", Switches, "ovs-vswitchd", "--pidfile")
	}
	if err == nil {
		err = run(l.command(ctx, Switches, l.bridgeCommand()...))
	}
	if err != nil {
		return errors.Join(err, l.daemons().Check())
	}
	return l.tuneSwitches(ctx)
}

// RestartSwitches kills Open vSwitch and starts it again. Its flows and meters are then gone.
func (l *Lab) RestartSwitches(ctx context.Context) error {
	if err := l.daemons().Stop("ovs-vswitchd", syscall.SIGKILL); err != nil {
		return err
	}
	if err := l.startDaemon("ovs-vswitchd", Switches, "ovs-vswitchd", "--pidfile"); err != nil {
		return err
	}
	// A change to the database returns once the switches are up.
	change := fmt.Sprint("external_ids:started=", time.Now().UnixNano())
	if err := run(l.command(ctx, Switches, "ovs-vsctl", vsctlTimeout, "set", "open_vswitch", ".", change)); err != nil {
		return err
	}
	return cmp.Or(l.tuneSwitches(ctx), l.markECN(ctx))
}

// tuneSwitches sets up what is lost when ovs-vswitchd ends.
func (l *Lab) tuneSwitches(ctx context.Context) error {
	// Without the right to raise their priority, the switches still work, but lag more.
	_ = unix.Setpriority(unix.PRIO_PROCESS, l.daemons().Find("ovs-vswitchd").PID, switchNiceness)
	if err := l.addForwardingFlows(ctx); err != nil {
		return err
	}
	if err := l.openSendingSocket(ctx); err != nil {
		return err
	}
	return growPacketBuffers(l.daemons().Find("ovs-vswitchd").PID)
}

// addForwardingFlows makes the switches forward where Parley does not: in a Plain lab,
// and in a table that the topology leaves to another controller, since a lab has none.
func (l *Lab) addForwardingFlows(ctx context.Context) error {
	table := l.topology.Forwarding.Table
	if table == 0 && !l.config.Plain {
		return nil
	}
	var flows []string
	if l.config.Plain {
		flows = append(flows, "table=0,priority=0,actions=normal")
	}
	flows = append(flows, fmt.Sprintf("table=%d,priority=0,actions=normal", table))
	for _, b := range l.plan.Bridges {
		if err := run(l.command(ctx, Switches, "ovs-ofctl", "add-flows", b.Name, "-"), flows...); err != nil {
			return err
		}
	}
	return nil
}

// bridgeCommand returns one ovs-vsctl command that creates all bridges and their ports.
func (l *Lab) bridgeCommand() []string {
	// Parley keeps its own forwarding free of loops. A learning switch needs a spanning tree.
	learning := l.config.Plain || l.topology.Forwarding != topology.Forwarding{}
	rstp := learning && route.HasLoop(l.topology)

	// Open vSwitch would remove the queue of a port that has no QoS of this type.
	args := strings.Fields("ovs-vsctl " + vsctlTimeout + " -- --id=@qos create qos type=linux-noop")
	add := func(format string, values ...any) {
		args = append(args, strings.Fields("-- "+fmt.Sprintf(format, values...))...)
	}
	// The thread that forwards would also copy every port's counters to the database, every 5 s.
	add("set open_vswitch . other_config:stats-update-interval=%d", math.MaxInt32)
	for i, b := range l.plan.Bridges {
		add("add-br %s", b.Name)
		add("--id=@c%d create controller target=%q max_backoff=1000 connection_mode=out-of-band", i, "unix:"+l.path(openflowSocket))
		add("set bridge %s datapath_type=netdev fail_mode=secure other_config:datapath-id=%016x rstp_enable=%t controller=@c%d", b.Name, b.DPID, rstp, i)
		for _, number := range slices.Sorted(maps.Keys(b.Ports)) {
			add("add-port %s %s qos=@qos", b.Name, b.Ports[number])
			add("set interface %s ofport_request=%d", b.Ports[number], number)
		}
	}
	return args
}

// openSendingSocket makes the datapath open the socket through which it sends, which it does only for its first packet.
func (l *Lab) openSendingSocket(ctx context.Context) error {
	const (
		destination = "0180c200000e" // link-local, so no switch forwards it
		source      = "020000000001"
		etherType   = "88b5" // for local experiments
		minPayload  = 46
	)
	packet := destination + source + etherType + strings.Repeat("00", minPayload)
	for _, b := range l.plan.Bridges {
		if len(b.Ports) > 0 {
			return run(l.command(ctx, Switches, "ovs-ofctl", "packet-out", b.Name, "in_port=controller packet="+packet+" actions=all"))
		}
	}
	return nil
}

// growPacketBuffers raises the buffers of the packet sockets of ovs-vswitchd. All ports
// send through one socket, so a queue at any of them would make the others lose packets.
func growPacketBuffers(pid int) error {
	process, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return fmt.Errorf("reach the sockets of ovs-vswitchd: %w", err)
	}
	defer unix.Close(process)
	files, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	for _, file := range files {
		number, _ := strconv.Atoi(file.Name())
		fd, getErr := unix.PidfdGetfd(process, number, 0)
		if errors.Is(getErr, unix.EBADF) { // it was closed after the listing
			continue
		} else if getErr != nil {
			return fmt.Errorf("reach the sockets of ovs-vswitchd, which needs CAP_SYS_PTRACE: %w", getErr)
		}
		if domain, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN); domain == unix.AF_PACKET {
			err = errors.Join(err,
				unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, datapathSendBuffer),
				unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, datapathReceiveBuffer))
		}
		_ = unix.Close(fd)
	}
	return err
}
