package store

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/policy"
)

// decide runs all the checks on a change, and returns the set that it would put in force.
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
	if err := snap.admitHosts(c, &result); err != nil {
		return nil, result, err
	}
	if c.Approve != nil {
		if err := c.Approve(result.Policy); err != nil {
			return nil, result, err
		}
	}
	return admitted, result, refuseExpired(now, result.Policy, c.Put)
}

// refuseExpired returns a problem for each new document whose reservation has already expired.
func refuseExpired(now time.Time, p *policy.Policy, put []document.Document) error {
	var late document.Problems
	for _, r := range p.Expired(now) {
		if slices.ContainsFunc(put, func(doc document.Document) bool { return doc.ID == r.ID }) {
			late.Add(r.At, "this time has passed; it is %s now", now.UTC().Format(time.RFC3339))
		}
	}
	return late.Err()
}

// edits lists what a change does to each document. It fails if the change's basis is out of date,
// if its Check refuses, or if it deletes a document that does not exist.
func (snap *snapshot) edits(c Change) (edits []Edit, err error) {
	if c.basis != nil && !maps.Equal(c.basis, snap.stored) {
		return nil, errConflict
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

// admit returns the set that a change puts in force, and fills in the result's Policy and Rejected.
// A bad document that someone wrote directly blocks nobody: the change is then made to the last good set.
func (snap *snapshot) admit(c Change, result *Result) (_ set, err error) {
	next := snap.stored.with(c)
	result.Policy, err = next.admit(c.Put)
	if err == nil || snap.damage != nil || maps.Equal(snap.stored, snap.admitted) {
		return next, err
	}
	if _, storedErr := snap.stored.admit(nil); storedErr == nil {
		return nil, err // the direct write is good, so the change itself is at fault
	}
	admitted := snap.admitted.with(c)
	result.Rejected = next.rejection(admitted, err)
	result.Policy, err = admitted.admit(c.Put)
	return admitted, err
}

// notFound returns ErrNotFound for a document, and suggests a similar name from the set.
func (s set) notFound(id document.ID) error {
	var names []string
	for other := range s {
		names = append(names, other.String())
	}
	return fmt.Errorf("document %s %w%s", id, ErrNotFound, strict.Suggest(id.String(), names))
}
