// Package datapath loads the eBPF programs that classify what a host sends and
// meter what it receives. A Program's rules never change: new rules make a new
// Program, which replaces the old one in a single step.
package datapath

import (
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/hostagent/internal/feedback"
	"github.com/parley-sdn/parley/hostagent/internal/limiter"
	"github.com/parley-sdn/parley/policy"
)

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel,bpfeb -type sample bpf datapath.c -- -mcpu=v3

// Datapath holds the maps that all Programs of one run share.
type Datapath struct {
	spec   *ebpf.CollectionSpec
	shared map[string]*ebpf.Map
	host   mapped[bpfHost]
	cpus   int // the most that the machine can have
}

// Open fails unless this kernel, and this process's rights, let the programs load. It changes no interface.
func Open() (*Datapath, error) {
	_ = rlimit.RemoveMemlock() // only old kernels need it, and they fail below with a hint
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return nil, err
	}
	d := &Datapath{spec: spec, shared: map[string]*ebpf.Map{}, cpus: cpus}
	if err := d.makeSharedMaps(); err != nil {
		d.Close()
		return nil, explain(err)
	}
	if err := d.tryLoading(); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

func (d *Datapath) makeSharedMaps() (err error) {
	for _, name := range []string{bpfMapHosts, bpfMapTotals, bpfMapSamples, bpfMapFeedback, bpfMapTold, bpfMapFragments, bpfMapReceivers, bpfMapRoutes} {
		d.shared[name], err = ebpf.NewMap(d.spec.Maps[name])
		if err != nil {
			return err
		}
	}
	d.host, err = mapArray[bpfHost](d.shared[bpfMapHosts])
	return err
}

// tryLoading turns every feature on, since the verifier skips the code of one that is off.
func (d *Datapath) tryLoading() error {
	rules := []Rule{
		{Service: "trial", Match: policy.Match{Address: netip.MustParsePrefix("192.0.2.0/24")}},
		{Service: "trial"},
	}
	program, err := d.Load(Config{Services: []string{"trial"}, Rules: rules, PeerRules: rules, LeastWeight: 1, MarkECT: true}, 0)
	program.Close()
	return err
}

// explain names what a failure to load most likely means.
func explain(err error) error {
	if refusal, ok := errors.AsType[*ebpf.VerifierError](err); ok && len(refusal.Log) > 0 {
		return fmt.Errorf("this kernel's verifier refuses the eBPF programs, which are made for Linux 5.15 and later: %w", err)
	}
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("loading the eBPF programs needs root, or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN: %w", unix.EPERM)
	}
	return fmt.Errorf("load the eBPF programs, which are made for Linux 5.15 and later: %w", err)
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

// Totals is all that the Programs of one run have seen.
type Totals struct {
	Sent, Received uint64 // bytes
	FeedbackSent   uint64 // the messages of this agent that reached the interface
}

// Totals adds up those of all CPUs.
func (d *Datapath) Totals() (sum Totals, err error) {
	var byCPU []bpfTotal
	if err := d.shared[bpfMapTotals].Lookup(uint32(0), &byCPU); err != nil {
		return sum, fmt.Errorf("read the programs' totals: %w", err)
	}
	for _, t := range byCPU {
		sum.Sent += t.Sent
		sum.Received += t.Received
		sum.FeedbackSent += t.FeedbackSent
	}
	return sum, nil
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
