package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/parley-sdn/parley/document"
)

// errConflict means that the documents changed while a write was being worked out from them.
var errConflict = errors.New("another write came first")

// Rollback says what to go back to.
type Rollback struct {
	// To is the number of the Record to return to. With 0, the last change is undone. That is a
	// direct write that is not in force, if there is one, and else the newest Record that is not an expiry.
	To int64
	// Only restricts the rollback to some documents. If it is empty, all are rolled back.
	Only []document.ID
	Terms
}

// Rollback returns documents to an earlier state. It is a change like any other, and has a Record
// of its own. It brings back no reservation that has expired.
func (s *Store) Rollback(ctx context.Context, r Rollback) (Result, error) {
	for {
		snap, history, err := s.readHistory(ctx)
		if err != nil {
			return Result{}, err
		}
		target, err := s.target(ctx, snap, history, r)
		if err != nil {
			return Result{}, err
		}
		result, err := s.Apply(ctx, r.change(snap.stored, target))
		if !errors.Is(err, errConflict) {
			return result, err
		}
	}
}

// change returns the Change that takes the covered documents from the stored set to the target.
func (r Rollback) change(stored, target set) Change {
	c := Change{Terms: r.Terms, cause: RolledBack, basis: stored}
	for _, e := range stored.editsTo(target) {
		if !r.covers(e.ID) {
			continue
		}
		if e.After == "" {
			c.Delete = append(c.Delete, e.ID)
			continue
		}
		start := document.Place{Source: "the earlier " + e.String(), Line: 1}
		c.Put = append(c.Put, document.Document{ID: e.ID, Text: e.After, Start: start})
	}
	return c
}

func (r Rollback) covers(id document.ID) bool { return len(r.Only) == 0 || slices.Contains(r.Only, id) }

// hasRejectedWrite reports whether a document that the rollback covers is stored otherwise than it is in force.
func (snap *snapshot) hasRejectedWrite(r Rollback) bool {
	return slices.ContainsFunc(snap.admitted.editsTo(snap.stored), func(e Edit) bool { return r.covers(e.ID) })
}

// target returns the set that a rollback goes back to.
func (s *Store) target(ctx context.Context, snap *snapshot, history []Record, r Rollback) (set, error) {
	if r.To != 0 {
		return s.recallUnexpired(ctx, snap, history, r.To, r.covers)
	}
	if snap.hasRejectedWrite(r) {
		return snap.admitted, nil
	}
	for _, last := range history {
		wanted := func(id document.ID) bool { return r.covers(id) && last.touches(id) }
		touchesWanted := slices.ContainsFunc(last.Documents, func(t Touched) bool { return wanted(t.ID) })
		if last.Cause == Expired || !touchesWanted {
			continue
		}
		// If the record only added a reservation that has since expired, there is nothing to undo, and the search goes on.
		if then, err := s.recallUnexpired(ctx, snap, history, last.Number-1, wanted); err != nil || !maps.Equal(then, snap.admitted) {
			return then, err
		}
	}
	return nil, fmt.Errorf("a change to undo %w in the history", ErrNotFound)
}

// recallUnexpired is like recall, but leaves out the reservations that have expired.
func (s *Store) recallUnexpired(ctx context.Context, snap *snapshot, history []Record, number int64, wanted func(document.ID) bool) (set, error) {
	then, err := s.recall(ctx, snap, history, number, wanted)
	if err != nil {
		return nil, err
	}
	if p, err := then.admit(nil); err == nil { // if not, Apply says why
		for _, gone := range p.Expired(time.Now()) {
			delete(then, gone.ID)
		}
	}
	return then, nil
}
