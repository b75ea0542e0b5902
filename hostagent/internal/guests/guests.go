// Package guests follows the devices behind which a host hides what applications see: those that lead to
// containers and VMs, whose packets may pass NAT, and tunnels.
//
// It puts the datapath's guest programs on each of the former, and tells the datapath of the latter. The
// programs stay when the agent ends, like those on the interface. A device that cannot have them is a
// Problem, and its guests' packets are then classified as they are on the wire.
package guests

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/nic"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
)

const (
	// auditEvery is how often each device is checked for programs that another tool has removed.
	auditEvery = 30 * time.Second
	// A survey lists all devices, of which there may be thousands. The pause after it is so many times as long, up to a second.
	pauseFactor = 20
	// With no tcx, the programs need a qdisc. Tools that set up a container's own device may
	// fail if they find one, so such a device is left to them for this long.
	setUpTime = 2 * time.Second
)

// Follower keeps up with the host's devices, from a goroutine of its own.
type Follower struct {
	shaped   string
	datapath *datapath.Datapath
	programs *datapath.GuestPrograms // nil if only tunnels matter

	devices map[int]*device // by ifindex
	problem atomic.Pointer[error]
	stop    func()
}

// A device leads to guests.
type device struct {
	appeared time.Time // zero if it was there at the start
	checked  time.Time // zero until the first attempt to attach
	err      error
}

// Follow returns once the present devices are seen to. With no programs, it removes any earlier ones, and follows just the tunnels.
func Follow(shaped string, d *datapath.Datapath, programs *datapath.GuestPrograms) (*Follower, error) {
	events, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR)
	if err != nil {
		return nil, fmt.Errorf("follow the host's devices: %w", err)
	}
	f := &Follower{shaped: shaped, datapath: d, programs: programs}
	if programs == nil {
		_ = Clean(shaped) // what is left there does no harm
	}
	f.survey(time.Time{})

	ctx, cancel := context.WithCancel(context.Background())
	changed := make(chan struct{}, 1)
	var running sync.WaitGroup
	running.Go(func() { notify(ctx, events, changed) })
	running.Go(func() { f.run(ctx, changed) })
	f.stop = func() {
		cancel()
		events.Close()
		running.Wait()
	}
	return f, nil
}

// Close leaves the programs on the devices.
func (f *Follower) Close() { f.stop() }

// Problem returns why rules cannot see past some device, or nil.
func (f *Follower) Problem() error { return *f.problem.Load() }

// notify tells of any message, and of any error: that is most likely the loss of messages.
func notify(ctx context.Context, events *nl.NetlinkSocket, changed chan<- struct{}) {
	for ctx.Err() == nil {
		if _, _, err := events.Receive(); err != nil && !errors.Is(err, unix.ENOBUFS) {
			sleep(ctx, time.Second)
		}
		select {
		case changed <- struct{}{}:
		default:
		}
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

func (f *Follower) run(ctx context.Context, changed <-chan struct{}) {
	for {
		select {
		case <-changed:
		case <-time.After(f.nextSurvey()):
		case <-ctx.Done():
			return
		}
		start := time.Now()
		f.survey(start)
		sleep(ctx, min(pauseFactor*time.Since(start), time.Second))
	}
}

func (f *Follower) nextSurvey() time.Duration {
	for _, d := range f.devices {
		if d.checked.IsZero() {
			return setUpTime / 2
		}
	}
	return auditEvery
}

// survey sees to all devices. Those that are new count as having appeared at the given time.
func (f *Follower) survey(appeared time.Time) {
	links, linksErr := nic.RetryDump(netlink.LinkList)
	addresses, addressesErr := nic.RetryDump(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err := cmp.Or(linksErr, addressesErr); err != nil {
		f.problem.Store(new(fmt.Errorf("the host's devices cannot be listed: %w", err)))
		return
	}
	problem := f.datapath.SetTunnels(tunnelEnds(links, addresses))

	devices := map[int]*device{}
	for _, link := range leadingToGuests(links, f.shaped) {
		if f.programs == nil {
			break
		}
		d := cmp.Or(f.devices[link.Attrs().Index], &device{appeared: appeared})
		devices[link.Attrs().Index] = d
		if d.err != nil || time.Since(d.checked) >= auditEvery {
			d.err = f.attach(link, d)
		}
		if d.err != nil && problem == nil {
			problem = fmt.Errorf("rules cannot see the containers or VMs behind %s: %w", link.Attrs().Name, d.err)
		}
	}
	for _, link := range links {
		if index := link.Attrs().Index; f.devices[index] != nil && devices[index] == nil {
			_ = detach(link, f.shaped) // it has joined a bond; programs that stay there do no harm
		}
	}
	f.devices = devices
	f.problem.Store(&problem)
}

func (f *Follower) attach(link netlink.Link, d *device) error {
	guest, err := tc.OpenGuest(link.Attrs().Name, f.shaped)
	if err != nil {
		return ignoreIfGone(err)
	}
	defer guest.Close()
	if !guest.UsesTCX() && !isBridge(link) && time.Since(d.appeared) < setUpTime {
		return nil
	}
	d.checked = time.Now()
	f.datapath.ExpectGuests()
	ingress := f.programs.FromGuest
	if isBridge(link) {
		ingress = f.programs.FromBridge
	}
	return ignoreIfGone(guest.Attach(ingress, f.programs.ToGuest))
}

func ignoreIfGone(err error) error {
	if errors.Is(err, unix.ENODEV) || errors.As(err, new(netlink.LinkNotFoundError)) {
		return nil
	}
	return err
}

func detach(link netlink.Link, shaped string) error {
	guest, err := tc.OpenGuest(link.Attrs().Name, shaped)
	if err != nil {
		return ignoreIfGone(err)
	}
	defer guest.Close()
	return ignoreIfGone(guest.Detach())
}

// Clean removes the programs of an interface's agent from all other devices.
func Clean(shaped string) error {
	links, err := nic.RetryDump(netlink.LinkList)
	for _, link := range leadingToGuests(links, shaped) {
		err = errors.Join(err, detach(link, shaped))
	}
	return err
}
