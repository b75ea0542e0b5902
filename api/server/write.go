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
	if len(c.Delete) == 0 || slices.ContainsFunc(files, func(f document.File) bool { return len(f.Data) > 0 }) {
		c.Put, err = document.Read(files...)
	}
	if err != nil && len(c.Put) > 0 { // the others' problems are worth knowing too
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
	to, only := one(r, "to", positive), r.documents("document")
	return s.write(w, r, nil, func(t store.Terms) (store.Result, error) {
		return s.store.Rollback(r.Context(), store.Rollback{To: int64(to), Only: only, Terms: t})
	})
}

// write answers for a write to one document, or with nil to the whole set.
func (s *server) write(w http.ResponseWriter, r *request, id *document.ID, do func(store.Terms) (store.Result, error)) error {
	applied := api.Applied{DryRun: one(r, "dry_run", flag)}
	if r.err != nil {
		return r.err
	}
	var stored map[document.ID]string
	result, err := do(r.terms(applied.DryRun, func(now map[document.ID]string) error {
		stored = maps.Clone(now)
		if id != nil {
			return r.precondition(id.String(), tagOf(stored[*id]))
		}
		return r.precondition("the set of documents", tagOfAll(stored))
	}))
	if err != nil {
		return err
	}
	applied.Revision, applied.Number = result.Revision, result.Number
	applied.Changes, applied.Warnings = changes(result.Edits, applied.DryRun), warning.Of(result.Policy)
	if result.Rejected != nil {
		applied.Warnings = append(applied.Warnings, warning.BadDocument.About("etcd", result.Rejected.Error()))
	}
	if !applied.DryRun {
		if result.Number != 0 {
			s.controller.Await(r.Context(), result.Revision)
		}
		for _, e := range result.Edits {
			stored[e.ID] = e.After
			if e.After == "" {
				delete(stored, e.ID)
			}
		}
	} else if site, err := s.controller.Site(); err == nil {
		applied.Forecast = site.Forecast(result.Policy)
	}
	applied.ETag = tagOfAll(stored)
	if id != nil && stored[*id] != "" {
		w.Header().Set("ETag", tagOf(stored[*id]))
	}
	return reply(w, applied)
}

func changes(edits []store.Edit, withDiffs bool) []api.Change {
	list := make([]api.Change, len(edits))
	for i, e := range edits {
		list[i] = api.Change{ID: e.ID, Action: action(e.Before == "", e.After == "")}
		if e.Before == e.After && e.After != "" {
			list[i].Action = api.Unchanged
		} else if withDiffs {
			_, list[i].Diff, _ = strings.Cut(string(diff.Diff("a/"+e.String(), lines(e.Before), "b/"+e.String(), lines(e.After))), "\n")
		}
	}
	return list
}

// lines evens out the line ends, which mean nothing.
func lines(text string) []byte {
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
