package datapath

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/parley-sdn/parley/internal/loop/workload"
)

// The traits of owners.h. Each selects a row.
const (
	cgroupTrait = iota
	userTrait
	markTrait
	traits
)

// otherValue stands for each value of a trait that has no row of its own.
const otherValue = math.MaxUint64

func traitOf(kind workload.Kind) int {
	switch kind {
	case workload.User:
		return userTrait
	case workload.Mark:
		return markTrait
	}
	return cgroupTrait // units and containers are known by their cgroups
}

// ownerRules is what a list of rules asks of an owner.
type ownerRules struct {
	// unasked has the row of the rules that ask nothing of a trait, and asking what the others ask, by their index.
	unasked [traits][]uint64
	asking  [traits]map[int][]workload.Condition
}

func newOwnerRules(rules []Rule, words int) (o ownerRules) {
	for trait := range traits {
		o.unasked[trait] = slices.Repeat([]uint64{math.MaxUint64}, words)
		o.asking[trait] = map[int][]workload.Condition{}
	}
	for i, rule := range rules {
		for _, c := range rule.Workload.List() {
			trait := traitOf(c.Kind)
			o.unasked[trait][i/64] &^= 1 << (i % 64)
			o.asking[trait][i] = append(o.asking[trait][i], c)
		}
	}
	return o
}

// row returns the rules that allow one trait of an owner.
func (o ownerRules) row(trait int, owner workload.Owner) []uint64 {
	row := slices.Clone(o.unasked[trait])
	for i, conditions := range o.asking[trait] {
		if !slices.ContainsFunc(conditions, func(c workload.Condition) bool { return !owner.Has(c) }) {
			row[i/64] |= 1 << (i % 64)
		}
	}
	return row
}

// numbered returns an Owner for each user id or mark that the rules ask for. uids has the id of each user's name.
func (o ownerRules) numbered(trait int, uids map[string]uint32) map[uint64]workload.Owner {
	owners := map[uint64]workload.Owner{}
	for _, conditions := range o.asking[trait] {
		for _, c := range conditions {
			number, isKnown := c.Number()
			if !isKnown {
				number, isKnown = uids[c.Value]
			}
			if isKnown {
				names := slices.Concat(owners[uint64(number)].Users, []string{c.Value, strconv.Itoa(int(number))})
				owners[uint64(number)] = workload.Owner{Users: names, Mark: c.Value}
			}
		}
	}
	return owners
}

// ownerRows keeps one Program's map "owner_rows".
type ownerRows struct {
	ownerRules
	rows *ebpf.Map
	uids []uint64 // that have a row
}

func (r *ownerRows) put(trait int, value uint64, owner workload.Owner) error {
	key, row := bpfTraitValue{Trait: uint64(trait), Value: value}, r.row(trait, owner)
	if value != otherValue && slices.Equal(row, r.unasked[trait]) {
		_ = r.rows.Delete(key) // most never had a row
		return nil
	}
	return r.rows.Put(key, row)
}

func (r *ownerRows) putUsers(uids map[string]uint32) (err error) {
	users := r.numbered(userTrait, uids)
	for _, uid := range r.uids {
		if _, stays := users[uid]; !stays {
			err = errors.Join(err, r.put(userTrait, uid, workload.Owner{}))
		}
	}
	r.uids = nil
	for uid, user := range users {
		err = errors.Join(err, r.put(userTrait, uid, user))
		r.uids = append(r.uids, uid)
	}
	return err
}

// Owners tells the programs of the host's cgroups and users. It is safe for concurrent use.
type Owners struct {
	known *ebpf.Map
	host  *bpfHost

	mu       sync.Mutex
	cgroups  map[uint64]workload.Owner
	uids     map[string]uint32
	programs map[*ownerRows]bool
}

// SetCgroup adds or changes the cgroup with an id.
func (o *Owners) SetCgroup(id uint64, owner workload.Owner) (err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.cgroups[id] = owner
	for p := range o.programs {
		err = errors.Join(err, p.put(cgroupTrait, id, owner))
	}
	// The rows come first: once the cgroup is known, the programs no longer go by the one above it.
	err = errors.Join(err, o.known.Put(id, uint8(1)))
	atomic.StoreUint64(&o.host.ReadsCgroups, 1)
	atomic.AddUint64(&o.host.Generation, 1)
	if err != nil {
		return fmt.Errorf("tell the programs of cgroup %s, one of %d: %w", owner.Cgroup, len(o.cgroups), err)
	}
	return nil
}

// ForgetCgroup undoes SetCgroup.
func (o *Owners) ForgetCgroup(id uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.cgroups, id)
	_ = o.known.Delete(id) // the map may have been full
	for p := range o.programs {
		_ = p.put(cgroupTrait, id, workload.Owner{}) // that only deletes
	}
	if len(o.cgroups) == 0 {
		atomic.StoreUint64(&o.host.ReadsCgroups, 0)
	}
}

// SetUsers replaces the ids of the users that rules name.
func (o *Owners) SetUsers(uids map[string]uint32) (err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.uids = uids
	for p := range o.programs {
		err = errors.Join(err, p.putUsers(uids))
	}
	atomic.AddUint64(&o.host.Generation, 1)
	return err
}

// follow fills a Program's rows, and keeps them up to date until stop is called.
func (o *Owners) follow(r *ownerRows) (stop func(), err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for trait := range traits {
		err = errors.Join(err, r.put(trait, otherValue, workload.Owner{}))
	}
	for id, owner := range o.cgroups {
		err = errors.Join(err, r.put(cgroupTrait, id, owner))
	}
	for mark, owner := range r.numbered(markTrait, nil) {
		err = errors.Join(err, r.put(markTrait, mark, owner))
	}
	err = errors.Join(err, r.putUsers(o.uids))
	o.programs[r] = true
	return func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		delete(o.programs, r)
		_ = r.rows.Close()
	}, err
}
