package store

import (
	"context"
	"fmt"
	"maps"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/policy"
)

// Change is made whole, or not at all.
type Change struct {
	Put    []document.Document
	Delete []document.ID
	DryRun bool // admit it, and store nothing
}

// Result tells what a Change did, or would do.
type Result struct {
	Revision int64
	// Before holds the earlier text of each document in the Change that had one.
	Before map[document.ID]string
	// Policy is what the Change puts in force.
	Policy *policy.Policy
	// Rejected tells why other stored documents are still not in force, if any are not.
	Rejected error
}

// Apply admits and stores a change in one transaction, so that concurrent
// changes cannot overbook. A refusal is a document.Problems.
func (s *Store) Apply(ctx context.Context, c Change) (Result, error) {
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return Result{}, ctx.Err()
	}
	for {
		snap, err := s.read(ctx)
		if err != nil {
			return Result{}, err
		}
		admitted, result, err := snap.decide(c)
		if err != nil {
			return Result{}, err
		}
		ops := snap.operations(c)
		if c.DryRun || len(ops) == 0 && maps.Equal(admitted, snap.admitted) {
			return result, nil
		}
		if result.Revision, err = s.write(ctx, snap, admitted, ops...); err != nil || result.Revision != 0 {
			return result, err
		}
	}
}

// decide returns the set that a change puts in force. A bad document that
// someone wrote directly blocks nobody: the change is then made to the last good set.
func (snap *snapshot) decide(c Change) (set, Result, error) {
	result := Result{Revision: snap.revision, Before: map[document.ID]string{}}
	for _, id := range c.Delete {
		text, stored := snap.stored[id]
		if !stored {
			return nil, result, fmt.Errorf("%w: %s", ErrNotFound, id)
		}
		result.Before[id] = text
	}
	for _, doc := range c.Put {
		if text, stored := snap.stored[doc.ID]; stored {
			result.Before[doc.ID] = text
		}
	}

	next := snap.stored.with(c)
	var err error
	result.Policy, err = next.admit(c.Put)
	if err == nil || snap.damage != nil || maps.Equal(snap.stored, snap.admitted) {
		return next, result, err
	}
	if _, before := snap.stored.admit(nil); before == nil {
		return nil, result, err // what was written directly is good, and about to be recorded
	}
	admitted := snap.admitted.with(c)
	result.Rejected = next.rejection(admitted, err)
	result.Policy, err = admitted.admit(c.Put)
	return admitted, result, err
}

func (snap *snapshot) operations(c Change) (ops []clientv3.Op) {
	for _, id := range c.Delete {
		ops = append(ops, clientv3.OpDelete(documentKey(id)))
	}
	for _, doc := range c.Put {
		if snap.stored[doc.ID] != doc.Text {
			ops = append(ops, clientv3.OpPut(documentKey(doc.ID), doc.Text))
		}
	}
	return ops
}
