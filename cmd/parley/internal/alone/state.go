package alone

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
)

// A state is what is in force. Its methods do no I/O.
type state struct {
	policy   *policy.Policy      // nil until the files have been good
	docs     []document.Document // from which that was made
	machine  topology.Machine    // and for which
	revision int64               // counts the policies
	rejected error               // why the newest files are not in force
}

// next returns the state for what the files hold now. If they are bad, the last good documents stay.
func (s state) next(now time.Time, r reading, m topology.Machine) state {
	p, docs, err := s.load(now, r, m)
	if err == nil {
		return state{policy: p, docs: docs, machine: m, revision: s.revision + 1}
	}
	s.rejected = err
	if s.policy == nil || isSameMachine(m, s.machine) && !s.hasExpired(now) {
		return s
	}
	// On a link that has become too slow for the guarantees, reservations must still expire.
	for _, machine := range []topology.Machine{m, s.machine} {
		if p, err := policy.LoadAlone(s.docs, machine, now); err == nil {
			return state{policy: p, docs: s.docs, machine: machine, revision: s.revision + 1, rejected: s.rejected}
		}
	}
	return s
}

// load lists the problems of reading and of loading together, as "parley check" does.
func (s state) load(now time.Time, r reading, m topology.Machine) (*policy.Policy, []document.Document, error) {
	if err := cmp.Or(r.err, s.checkEmptied(r.files)); err != nil {
		return nil, nil, err
	}
	docs, readErr := document.Read(r.files...)
	p, loadErr := policy.LoadAlone(docs, m, now)
	return p, docs, strict.Join(readErr, loadErr)
}

// checkEmptied refuses a file that had documents and is now empty. It has most
// likely been truncated by a writer that is slow or has failed.
func (s state) checkEmptied(files []document.File) error {
	for _, file := range files {
		isFromFile := func(doc document.Document) bool { return doc.Start.Source == file.Name }
		if len(file.Data) == 0 && slices.ContainsFunc(s.docs, isFromFile) {
			return fmt.Errorf("%s has become empty; if its documents are to go, leave a policy with no services in it, or take it out of its folder", file.Name)
		}
	}
	return nil
}

// hasExpired reports whether the time of a reservation in force has come.
func (s state) hasExpired(now time.Time) bool {
	return s.policy != nil && len(s.policy.Expired(now)) > 0
}

func isSameMachine(a, b topology.Machine) bool {
	return a.Rate == b.Rate && slices.Equal(a.Addresses, b.Addresses) && slices.Equal(a.Subnets, b.Subnets)
}
