// Package datapath loads the eBPF programs that classify what a host sends and
// meter what it receives. A Program's rules never change: new rules make a new
// Program, which replaces the old one in a single step.
package datapath

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/hostagent/internal/feedback"
	"github.com/parley-sdn/parley/hostagent/internal/limiter"
)

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel,bpfeb -type sample bpf datapath.c -- -mcpu=v3

// Datapath holds the maps that all Programs of one run share.
type Datapath struct {
	spec   *ebpf.CollectionSpec
	shared map[string]*ebpf.Map
	host   mapped[bpfHost]
}

// Open changes no interface.
func Open() (d *Datapath, err error) {
	_ = rlimit.RemoveMemlock() // only old kernels need it, and they fail below with a hint
	d = &Datapath{shared: map[string]*ebpf.Map{}}
	if d.spec, err = loadBpf(); err != nil {
		return nil, err
	}
	for _, name := range []string{bpfMapHosts, bpfMapSamples, bpfMapFeedback, bpfMapTold, bpfMapFragments, bpfMapReceivers, bpfMapRoutes} {
		if err == nil {
			d.shared[name], err = ebpf.NewMap(d.spec.Maps[name])
		}
	}
	if err == nil {
		d.host, err = mapArray[bpfHost](d.shared[bpfMapHosts])
	}
	if err != nil {
		d.Close()
		return nil, explain(err)
	}
	return d, nil
}

func explain(err error) error {
	return fmt.Errorf("load the eBPF programs, which need Linux 5.12 or later, and root or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN: %w", err)
}

// Close leaves attached programs running.
func (d *Datapath) Close() {
	d.host.close()
	for _, m := range d.shared {
		_ = m.Close()
	}
}

// Renew keeps the live limits in force for so long. If the agent stops or dies,
// the kernel then returns to the static policy by itself.
func (d *Datapath) Renew(lease time.Duration) {
	now := kernelTime()
	atomic.StoreUint64(&d.host.items[0].Heartbeat, uint64(now))
	atomic.StoreUint64(&d.host.items[0].Deadline, uint64(now+lease))
}

func kernelTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // this clock always exists
	return time.Duration(now.Nano())
}

// Steer sends the packets on a route to a class.
func (d *Datapath) Steer(r limiter.Route, class uint32) error {
	atomic.StoreUint64(&d.host.items[0].HasRoutes, 1)
	return errors.Join(d.shared[bpfMapRoutes].Put(routeKey(r), class), d.shared[bpfMapReceivers].Put(keyOf(r.Prefix), uint64(r.Receiver)))
}

// Unsteer undoes Steer. Routes may share entries, and those of routes that stay are kept.
func (d *Datapath) Unsteer(gone, staying []limiter.Route) {
	if len(gone) == 0 {
		return
	}
	if len(staying) == 0 {
		atomic.StoreUint64(&d.host.items[0].HasRoutes, 0)
	}
	routes, prefixes := map[bpfRoute]bool{}, map[bpfAddress]bool{}
	for _, r := range staying {
		routes[routeKey(r)], prefixes[keyOf(r.Prefix)] = true, true
	}
	for _, r := range gone { // an entry that is already gone is no failure
		if !routes[routeKey(r)] {
			_ = d.shared[bpfMapRoutes].Delete(routeKey(r))
		}
		if !prefixes[keyOf(r.Prefix)] {
			_ = d.shared[bpfMapReceivers].Delete(keyOf(r.Prefix))
		}
	}
}

func routeKey(r limiter.Route) bpfRoute {
	return bpfRoute{Service: uint64(feedback.IDOf(r.Service)), Receiver: uint64(r.Receiver), Guess: uint64(feedback.IDOf(r.Guess))}
}
