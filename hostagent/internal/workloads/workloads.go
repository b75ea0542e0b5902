// Package workloads follows the cgroups, systemd units, Docker containers and users of a host, for the rules that name them.
//
// Units and containers are known by their cgroups, so systemd is never asked, and Docker only
// for names and labels. The kernel tells of a new cgroup at once; until the programs know
// it, they charge its packets as they would its parent's. What cannot be followed is a Problem.
package workloads

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os/user"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/fsnotify/fsnotify"

	"github.com/parley-sdn/parley/internal/cgroupfs"
	"github.com/parley-sdn/parley/internal/loop/workload"
)

const (
	// A socket may go on sending after its cgroup is removed, so that is remembered for this long.
	lingerFor = 2 * time.Minute
	// refreshEvery is the pause between looks at the users, and between attempts to reach Docker.
	refreshEvery = time.Second
	// rescanEvery makes up for a watch that could not be set.
	rescanEvery = 30 * time.Second
)

// Sink takes what a Follower finds. It must be safe for concurrent use.
type Sink interface {
	SetCgroup(id uint64, owner workload.Owner) error
	ForgetCgroup(id uint64)
	SetUsers(uids map[string]uint32) error
}

// Follower keeps a Sink up to date, from goroutines of its own.
type Follower struct {
	sink    Sink
	cancel  context.CancelFunc
	ctx     context.Context
	running sync.WaitGroup
	hook    link.Link // nil if the program could not be attached

	mu          sync.Mutex
	tree        *cgroupTree // nil if there is none to follow
	containers  map[string]container
	needsDocker bool
	userNames   []string
	uids        map[string]uint32
	problems    struct{ start, cgroups, docker, users error }

	startDocker sync.Once
}

// Follow attaches a program to what all sockets receive, for as long as the Follower runs. It returns once the sink knows the present cgroups.
func Follow(sink Sink, toSocket *ebpf.Program) *Follower {
	f := newFollower(sink)
	if err := f.start(toSocket); err != nil {
		f.problems.start = fmt.Errorf("workloads cannot be followed: %w", err)
	}
	f.running.Go(f.run)
	return f
}

func newFollower(sink Sink) *Follower {
	ctx, cancel := context.WithCancel(context.Background())
	return &Follower{sink: sink, ctx: ctx, cancel: cancel, containers: map[string]container{}}
}

func (f *Follower) watch(root string) (err error) {
	f.tree, err = newCgroupTree(root)
	f.rescan()
	return err
}

func (f *Follower) start(toSocket *ebpf.Program) error {
	root, err := cgroupfs.Find()
	if err != nil {
		return err
	}
	if err := f.watch(root.Path); err != nil {
		return err
	}
	hook, err := link.AttachCgroup(link.CgroupOptions{Path: root.Path, Attach: ebpf.AttachCGroupInetIngress, Program: toSocket})
	if err != nil {
		return fmt.Errorf("attach a program to the root cgroup: %w", err)
	}
	f.hook = hook
	return nil
}

// Close leaves the sink as it is.
func (f *Follower) Close() {
	f.cancel()
	f.running.Wait()
	if f.tree != nil {
		_ = f.tree.watcher.Close()
	}
	if f.hook != nil {
		_ = f.hook.Close()
	}
}

// Forget takes all cgroups out of the sink. It comes after Close.
func (f *Follower) Forget() {
	if f.tree == nil {
		return
	}
	for id := range f.tree.all {
		f.sink.ForgetCgroup(id)
	}
}

// Want says what the rules ask. It returns once the sink knows the users and, if Docker answers soon, the containers.
func (f *Follower) Want(conditions []workload.Condition) {
	var names []string
	needsDocker := false
	for _, c := range conditions {
		if _, isNumber := c.Number(); c.Kind == workload.User && !isNumber {
			names = append(names, c.Value)
		}
		if c.Kind == workload.Container || c.Kind == workload.ContainerLabel {
			needsDocker = true
			f.startDocker.Do(f.startFollowingDocker)
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.needsDocker = needsDocker
	slices.Sort(names)
	f.userNames = slices.Compact(names)
	f.refreshUsers()
}

// Problem returns why some rule may miss its workload, or nil.
func (f *Follower) Problem() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	problem := cmp.Or(f.problems.start, f.problems.cgroups, f.problems.users)
	if f.needsDocker {
		return cmp.Or(problem, f.problems.docker)
	}
	return problem
}

func (f *Follower) locked(do func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	do()
}

func (f *Follower) run() {
	var events <-chan fsnotify.Event
	var losses <-chan error
	if f.tree != nil {
		events = f.tree.watcher.Events
		losses = f.tree.watcher.Errors
	}
	refresh, rescan := time.Tick(refreshEvery), time.Tick(rescanEvery)
	for {
		select {
		case event := <-events:
			f.locked(func() { f.handle(event) })
		case <-losses: //nolint:errcheck // whatever the error, events were lost
			f.locked(f.rescan)
		case <-rescan:
			f.locked(f.rescan)
		case <-refresh:
			f.locked(f.refreshUsers)
		case <-f.ctx.Done():
			return
		}
	}
}

func (f *Follower) handle(event fsnotify.Event) {
	switch {
	case event.Has(fsnotify.Create):
		f.problems.cgroups = cmp.Or(f.tree.scan(event.Name, f.tell), f.problems.cgroups)
	case event.Has(fsnotify.Remove):
		f.tree.remove(event.Name)
	}
}

// rescan also forgets what has long been gone, and repeats what the sink has refused.
func (f *Follower) rescan() {
	if f.tree == nil {
		return
	}
	f.problems.cgroups = nil
	err := f.tree.rescan(f.tell)
	f.problems.cgroups = cmp.Or(err, f.problems.cgroups)
	for id, c := range f.tree.all {
		if !c.removed.IsZero() && time.Since(c.removed) > lingerFor {
			f.sink.ForgetCgroup(id)
			delete(f.tree.all, id)
		} else if !c.isTold {
			f.tell(id)
		}
	}
}

// tell gives the sink all that is known of a cgroup.
func (f *Follower) tell(id uint64) {
	group := f.tree.all[id]
	c := f.containers[workload.ContainerOf(group.trustedPath)]
	err := f.sink.SetCgroup(id, workload.Owner{Cgroup: group.path, Units: workload.UnitsOf(group.trustedPath), ContainerName: c.name(), Labels: c.Labels})
	group.isTold = err == nil
	f.problems.cgroups = cmp.Or(err, f.problems.cgroups)
}

// refreshUsers passes over a name that the host lacks: one policy serves many hosts, and not each has every user.
func (f *Follower) refreshUsers() {
	f.problems.users = nil
	uids := map[string]uint32{}
	for _, name := range f.userNames {
		found, err := user.Lookup(name)
		if errors.As(err, new(user.UnknownUserError)) {
			continue
		}
		if err != nil {
			f.problems.users = fmt.Errorf("the user %s cannot be looked up: %w", name, err)
			return
		}
		if uid, err := strconv.ParseUint(found.Uid, 10, 32); err == nil {
			uids[name] = uint32(uid)
		}
	}
	if maps.Equal(uids, f.uids) {
		return
	}
	f.problems.users = f.sink.SetUsers(uids)
	if f.problems.users == nil {
		f.uids = uids
	}
}

func (f *Follower) startFollowingDocker() {
	const longestWait = 500 * time.Millisecond // a slow Docker must not hold up the rest of the policy
	tried := make(chan struct{})
	f.running.Go(func() { f.followDocker(sync.OnceFunc(func() { close(tried) })) })
	select {
	case <-tried:
	case <-time.After(longestWait):
	}
}

func (f *Follower) followDocker(hasTried func()) {
	docker := newDockerClient()
	defer docker.http.CloseIdleConnections()
	found := func(containers []container, areAll bool) {
		f.locked(func() { f.addContainers(containers, areAll) })
		hasTried()
	}
	destroyed := func(id string) { f.locked(func() { delete(f.containers, id) }) }
	for f.ctx.Err() == nil {
		err := docker.follow(f.ctx, found, destroyed)
		f.locked(func() { f.problems.docker = docker.explain(err) })
		hasTried()
		select {
		case <-time.After(refreshEvery):
		case <-f.ctx.Done():
		}
	}
}

func (f *Follower) addContainers(containers []container, areAll bool) {
	f.problems.docker = nil
	if areAll {
		clear(f.containers)
	}
	isChanged := map[string]bool{}
	for _, c := range containers {
		f.containers[c.ID] = c
		isChanged[c.ID] = true
	}
	if f.tree == nil {
		return
	}
	for id, c := range f.tree.all {
		if isChanged[workload.ContainerOf(c.trustedPath)] {
			f.tell(id)
		}
	}
}
