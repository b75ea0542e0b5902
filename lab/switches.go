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

	"github.com/parley-sdn/parley/topology"
)

// openflowSocket must be in the run directory of Open vSwitch, or that refuses it.
const openflowSocket = "openflow.sock"

func (l *Lab) startSwitches(ctx context.Context) error {
	if len(l.plan.Bridges) == 0 {
		return nil
	}
	if err := run(l.command(ctx, Switches, "ovsdb-tool", "create")); err != nil {
		return err
	}
	if err := l.start("ovsdb-server", Switches, "ovsdb-server", "--remote=punix:"+l.path("db.sock")); err != nil {
		return err
	}
	err := l.await(ctx, func() error { return run(l.command(ctx, Switches, "ovs-vsctl", "--no-wait", "init")) })
	if err == nil {
		err = l.start("ovs-vswitchd", Switches, "ovs-vswitchd", "--pidfile")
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
	if err := l.start("ovs-vswitchd", Switches, "ovs-vswitchd", "--pidfile"); err != nil {
		return err
	}
	// A change to the database returns once the switches are up.
	if err := run(l.command(ctx, Switches, "ovs-vsctl", "--timeout=120", "set", "open_vswitch", ".", fmt.Sprint("external_ids:started=", time.Now().UnixNano()))); err != nil {
		return err
	}
	return cmp.Or(l.tuneSwitches(ctx), l.markECN(ctx))
}

func (l *Lab) tuneSwitches(ctx context.Context) error {
	// Switches should not wait for the hosts' programs. Without the right to say so, they only lag more.
	_ = unix.Setpriority(unix.PRIO_PROCESS, l.daemons().Find("ovs-vswitchd").PID, -15)
	// A lab has no other controller, so it stands in for the owner of the next table.
	if table := l.topology.Forwarding.Table; table != 0 || l.config.Plain {
		for _, b := range l.plan.Bridges {
			flows := []string{"table=0,priority=0,actions=normal", fmt.Sprintf("table=%d,priority=0,actions=normal", table)}
			if !l.config.Plain {
				flows = flows[1:]
			}
			if err := run(l.command(ctx, Switches, "ovs-ofctl", "add-flows", b.Name, "-"), flows...); err != nil {
				return err
			}
		}
	}
	return l.widenSockets(ctx)
}

func (l *Lab) bridgeCommand() []string {
	// Parley keeps its own forwarding free of loops. A learning switch needs a spanning tree.
	learning := l.config.Plain || l.topology.Forwarding != topology.Forwarding{}
	rstp := learning && len(l.topology.Links) > len(l.topology.Switches)-len(l.topology.Islands())

	// Open vSwitch would remove the queue of a port that has no QoS of this type.
	args := strings.Fields("ovs-vsctl --timeout=120 -- --id=@qos create qos type=linux-noop")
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

// widenSockets raises the buffers of the datapath's packet sockets. All ports
// send through one, so a queue at any of them would make the others lose packets.
func (l *Lab) widenSockets(ctx context.Context) error {
	// The sending socket is opened for the first packet. Switches do not forward this one.
	packet := "0180c200000e02000000000188b5" + strings.Repeat("00", 46)
	for _, b := range l.plan.Bridges {
		if len(b.Ports) == 0 {
			continue
		}
		if err := run(l.command(ctx, Switches, "ovs-ofctl", "packet-out", b.Name, "in_port=controller packet="+packet+" actions=all")); err != nil {
			return err
		}
		break
	}
	pid := l.daemons().Find("ovs-vswitchd").PID
	process, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return fmt.Errorf("reach the sockets of ovs-vswitchd: %w", err)
	}
	defer unix.Close(process)
	files, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	for _, file := range files {
		number, _ := strconv.Atoi(file.Name())
		fd, getErr := unix.PidfdGetfd(process, number, 0)
		if errors.Is(getErr, unix.EBADF) {
			continue
		} else if getErr != nil {
			return fmt.Errorf("reach the sockets of ovs-vswitchd, which needs CAP_SYS_PTRACE: %w", getErr)
		}
		if domain, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN); domain == unix.AF_PACKET {
			err = errors.Join(err,
				unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 256<<20),
				unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 2<<20))
		}
		_ = unix.Close(fd)
	}
	return err
}
