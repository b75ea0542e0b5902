package store

import (
	"context"
	"fmt"
	"maps"
	"time"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/loop/joining"
	"github.com/parley-sdn/parley/policy"
)

// Change puts and deletes documents. It is made whole, or not at all.
type Change struct {
	Put    []document.Document
	Delete []document.ID
	Terms

	cause Cause // for the history; empty means Applied
	basis set   // if not nil, the change fails with errConflict unless this is still the stored set
}

// Terms say how a write is made.
type Terms struct {
	DryRun bool   // admit it, and store nothing
	Author string // for the history
	// Check may refuse the write. It sees the stored texts as they are when the write takes effect, and must not change them.
	Check func(stored map[document.ID]string, edits []Edit) error
	// Approve may refuse the policy that the write would put in force.
	Approve func(*policy.Policy) error
}

// Edit is what a write does to one document. The text of an absent one is empty.
type Edit struct {
	document.ID
	Before, After string
}

// Result tells what a Change did, or would do.
type Result struct {
	Revision int64
	// Number identifies the Change's Record in the history. It is 0 if nothing was recorded.
	Number int64
	Edits  []Edit
	// Policy is what the Change puts in force, with the hosts that have joined.
	Policy *policy.Policy
	// Joined tells what becomes of each of those.
	//
	// Internal: only Parley's own packages may use this, and any release may change it.
	Joined *joining.Site
	// Rejected tells why other stored documents are still not in force, if any are not.
	Rejected error
}

// Apply admits and stores a change as one step, so that concurrent
// changes cannot overbook. A refusal is a document.Problems, or the error of Check.
func (s *Store) Apply(ctx context.Context, c Change) (Result, error) {
	const lockTimeout = 2 * timeout // long enough for one earlier writer to read and to commit
	select {
	case s.writeLock <- struct{}{}:
		defer func() { <-s.writeLock }()
	case <-time.After(lockTimeout):
		return Result{}, fmt.Errorf("%w: earlier writes are still waiting for it", ErrUnavailable)
	case <-ctx.Done():
		return Result{}, ctx.Err()
	}
	for { // until no other writer comes between the read and the write
		snap, err := s.load(ctx)
		if err != nil {
			return Result{}, err
		}
		admitted, result, err := snap.decide(time.Now(), c)
		if err != nil {
			return Result{}, err
		}
		u := snap.update(time.Now(), c, admitted)
		changesNothing := len(u.documents) == 0 && maps.Equal(admitted, snap.admitted)
		if c.DryRun || changesNothing {
			return result, nil
		}
		result.Revision, err = s.write(ctx, snap, u)
		if err != nil {
			return result, err
		}
		if result.Revision == 0 {
			continue
		}
		if last := newest(u.next.history); !last.isSame(newest(snap.history)) {
			result.Number = last.Number
		}
		return result, nil
	}
}
