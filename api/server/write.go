package server

import (
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/rogpeppe/go-internal/diff"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/report/warning"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/store"
)

func (s *server) apply(w http.ResponseWriter, r *request) error {
	c := store.Change{Delete: r.documents("delete")}
	files, err := readFiles(r.Request)
	if err != nil {
		return err
	}
	hasBody := slices.ContainsFunc(files, func(f document.File) bool { return len(f.Data) > 0 })
	if hasBody || len(c.Delete) == 0 {
		c.Put, err = document.Read(files...)
	}
	if err != nil && len(c.Put) > 0 {
		// Some documents could not be read. A dry run of the rest lets the answer list their problems too.
		c.Terms = r.terms(true, func(map[document.ID]string) error { return nil })
		_, more := s.store.Apply(r.Context(), c)
		err = strict.Join(err, more)
	}
	if err != nil {
		return err
	}
	if slices.ContainsFunc(c.Put, func(doc document.Document) bool { return slices.Contains(c.Delete, doc.ID) }) {
		return badParameter("delete", errors.New("a document cannot be both stored and deleted"))
	}
	return s.write(w, r, nil, func(t store.Terms) (store.Result, error) {
		c.Terms = t
		return s.store.Apply(r.Context(), c)
	})
}

func (s *server) rollback(w http.ResponseWriter, r *request) error {
	to := param(r, "to", positive)
	only := r.documents("document")
	return s.write(w, r, nil, func(t store.Terms) (store.Result, error) {
		return s.store.Rollback(r.Context(), store.Rollback{To: int64(to), Only: only, Terms: t})
	})
}

// write runs a write through do, and sends the answer. The request's conditional headers apply
// to the document id, or to the whole set if id is nil.
func (s *server) write(w http.ResponseWriter, r *request, id *document.ID, do func(store.Terms) (store.Result, error)) error {
	dryRun := param(r, "dry_run", flag)
	if r.err != nil {
		return r.err
	}
	var stored map[document.ID]string // the texts from which the answer's ETags are made
	checkETag := func(current map[document.ID]string) error {
		stored = maps.Clone(current)
		if id != nil {
			return r.precondition(id.String(), tagOf(stored[*id]))
		}
		return r.precondition("the set of documents", tagOfAll(stored))
	}
	result, err := do(r.terms(dryRun, checkETag))
	if err != nil {
		return err
	}
	applied := toApplied(result, dryRun)
	if dryRun {
		if site, err := s.controller.Site(); err == nil {
			applied.Forecast = site.Forecast(result.Policy)
		}
	} else {
		if result.Number != 0 {
			s.controller.Await(r.Context(), result.Revision)
		}
		applyEdits(stored, result.Edits)
	}
	applied.ETag = tagOfAll(stored)
	if id != nil && stored[*id] != "" {
		w.Header().Set("ETag", tagOf(stored[*id]))
	}
	return reply(w, applied)
}

// toApplied returns the answer to a write, without its ETag and forecast.
func toApplied(result store.Result, dryRun bool) api.Applied {
	applied := api.Applied{
		Revision: result.Revision,
		Number:   result.Number,
		DryRun:   dryRun,
		Changes:  changes(result.Edits, dryRun),
		Warnings: append(warning.Of(result.Policy), warning.OfJoined(result.Joined)...),
	}
	if result.Rejected != nil {
		applied.Warnings = append(applied.Warnings, warning.BadDocument.About("etcd", result.Rejected.Error()))
	}
	return applied
}

func applyEdits(texts map[document.ID]string, edits []store.Edit) {
	for _, e := range edits {
		if e.After == "" {
			delete(texts, e.ID)
		} else {
			texts[e.ID] = e.After
		}
	}
}

func changes(edits []store.Edit, withDiffs bool) []api.Change {
	list := make([]api.Change, len(edits))
	for i, e := range edits {
		list[i] = api.Change{ID: e.ID, Action: action(e.Before == "", e.After == "")}
		if e.Before == e.After && e.After != "" {
			list[i].Action = api.Unchanged
		} else if withDiffs {
			list[i].Diff = unifiedDiff(e)
		}
	}
	return list
}

func unifiedDiff(e store.Edit) string {
	full := diff.Diff("a/"+e.String(), normalizeLineEnds(e.Before), "b/"+e.String(), normalizeLineEnds(e.After))
	_, body, _ := strings.Cut(string(full), "\n") // the first line only repeats the two names
	return body
}

// normalizeLineEnds ends every line with "\n", so that a diff does not show mere line ends as changes.
func normalizeLineEnds(text string) []byte {
	if text == "" {
		return nil
	}
	return []byte(strings.TrimSuffix(strings.ReplaceAll(text, "\r\n", "\n"), "\n") + "\n")
}

func action(created, deleted bool) api.Action {
	switch {
	case deleted:
		return api.Deleted
	case created:
		return api.Created
	}
	return api.Updated
}
