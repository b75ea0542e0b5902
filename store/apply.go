package store

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/policy"
)

// Change is made whole, or not at all.
type Change struct {
	Put    []document.Document
	Delete []document.ID
	Terms

	cause Cause
	basis set // if not nil, what must still be stored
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
	// Number is that of its Record, or 0 if it has none.
	Number int64
	Edits  []Edit
	// Policy is what the Change puts in force.
	Policy *policy.Policy
	// Rejected tells why other stored documents are still not in force, if any are not.
	Rejected error
}

// Apply admits and stores a change in one transaction, so that concurrent
// changes cannot overbook. A refusal is a document.Problems, or the error of Check.
func (s *Store) Apply(ctx context.Context, c Change) (Result, error) {
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-time.After(2 * timeout):
		return Result{}, fmt.Errorf("%w: earlier writes are still waiting for it", ErrUnavailable)
	case <-ctx.Done():
		return Result{}, ctx.Err()
	}
	for {
		snap, err := s.read(ctx)
		if err != nil {
			return Result{}, err
		}
		admitted, result, err := snap.decide(time.Now(), c)
		if err != nil {
			return Result{}, err
		}
		ops := snap.operations(c)
		if c.DryRun || len(ops) == 0 && maps.Equal(admitted, snap.admitted) {
			return result, nil
		}
		result.Revision, result.Number, err = s.write(ctx, snap, admitted, Record{Cause: c.cause, Author: c.Author}, ops...)
		if err != nil || result.Revision != 0 {
			return result, err
		}
	}
}

func (snap *snapshot) decide(now time.Time, c Change) (admitted set, result Result, err error) {
	result.Revision = snap.revision
	result.Edits, err = snap.edits(c)
	if err != nil {
		return nil, result, err
	}
	admitted, err = snap.admit(c, &result)
	if err != nil {
		return nil, result, err
	}
	if c.Approve != nil {
		if err := c.Approve(result.Policy); err != nil {
			return nil, result, err
		}
	}
	var late document.Problems
	for _, r := range result.Policy.Expired(now) {
		if slices.ContainsFunc(c.Put, func(doc document.Document) bool { return doc.ID == r.ID }) {
			late.Add(r.At, "this time has passed; it is %s now", now.UTC().Format(time.RFC3339))
		}
	}
	return admitted, result, late.Err()
}

func (snap *snapshot) edits(c Change) (edits []Edit, err error) {
	if c.basis != nil && !maps.Equal(c.basis, snap.stored) {
		return nil, errOvertaken
	}
	for _, id := range c.Delete {
		edits = append(edits, Edit{ID: id, Before: snap.stored[id]})
	}
	for _, doc := range c.Put {
		edits = append(edits, Edit{doc.ID, snap.stored[doc.ID], doc.Text})
	}
	if c.Check != nil {
		if err := c.Check(snap.stored, edits); err != nil {
			return nil, err
		}
	}
	for _, id := range c.Delete {
		if _, stored := snap.stored[id]; !stored && snap.admitted[id] == "" {
			return nil, snap.stored.notFound(id)
		}
	}
	return edits, nil
}

// admit returns the set that a change puts in force. A bad document that
// someone wrote directly blocks nobody: the change is then made to the last good set.
func (snap *snapshot) admit(c Change, result *Result) (_ set, err error) {
	next := snap.stored.with(c)
	result.Policy, err = next.admit(c.Put)
	if err == nil || snap.damage != nil || maps.Equal(snap.stored, snap.admitted) {
		return next, err
	}
	if _, before := snap.stored.admit(nil); before == nil {
		return nil, err // what was written directly is good, and about to be recorded
	}
	admitted := snap.admitted.with(c)
	result.Rejected = next.rejection(admitted, err)
	result.Policy, err = admitted.admit(c.Put)
	return admitted, err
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

func (s set) notFound(id document.ID) error {
	var names []string
	for other := range s {
		names = append(names, other.String())
	}
	return fmt.Errorf("document %s %w%s", id, ErrNotFound, strict.Suggest(id.String(), names))
}
