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

// errOvertaken means that the documents changed while a write was being worked out from them.
var errOvertaken = errors.New("another write came first")

// Rollback says what to go back to.
type Rollback struct {
	// To is the number of the Record after which the documents were right. With 0, the
	// last change is undone: a direct write that is not in force, or else the newest Record but an expiry.
	To int64
	// Only leaves all other documents as they are, unless it is empty.
	Only []document.ID
	Terms
}

// Rollback is a change like any other, and has a Record of its own. It brings back no reservation that has expired.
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
		c := Change{Terms: r.Terms, cause: RolledBack, basis: snap.stored}
		for _, e := range snap.stored.editsTo(target) {
			switch {
			case !r.covers(e.ID):
			case e.After == "":
				c.Delete = append(c.Delete, e.ID)
			default:
				c.Put = append(c.Put, document.Document{ID: e.ID, Text: e.After, Start: document.Place{Source: "the earlier " + e.String(), Line: 1}})
			}
		}
		if result, err := s.Apply(ctx, c); !errors.Is(err, errOvertaken) {
			return result, err
		}
	}
}

func (r Rollback) covers(id document.ID) bool { return len(r.Only) == 0 || slices.Contains(r.Only, id) }

func (snap *snapshot) isRejected(r Rollback) bool {
	return slices.ContainsFunc(snap.admitted.editsTo(snap.stored), func(e Edit) bool { return r.covers(e.ID) })
}

func (s *Store) target(ctx context.Context, snap *snapshot, history []Record, r Rollback) (set, error) {
	if r.To != 0 {
		return s.revive(ctx, snap, history, r.To, r.covers)
	}
	if snap.isRejected(r) {
		return snap.admitted, nil
	}
	for _, last := range history {
		wanted := func(id document.ID) bool { return r.covers(id) && last.touches(id) }
		if last.Cause == Expired || !slices.ContainsFunc(last.Documents, func(t Touched) bool { return wanted(t.ID) }) {
			continue
		}
		// Nothing is left to undo of a reservation that has expired.
		if then, err := s.revive(ctx, snap, history, last.Number-1, wanted); err != nil || !maps.Equal(then, snap.admitted) {
			return then, err
		}
	}
	return nil, fmt.Errorf("a change to undo %w in the history", ErrNotFound)
}

// revive is recall without the reservations that have expired.
func (s *Store) revive(ctx context.Context, snap *snapshot, history []Record, number int64, wanted func(document.ID) bool) (set, error) {
	then, err := s.recall(ctx, snap.admitted, history, number, wanted)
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
