package server

import (
	"encoding/json"
	"io"
	"net/http"

	"github.com/gorilla/mux"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/internal/warning"
	"github.com/parley-sdn/parley/store"
)

// documents serves the routes of one kind.
type documents struct {
	store *store.Store
	kind  document.Kind
}

func (d documents) id(r *http.Request) document.ID {
	return document.ID{Kind: d.kind, Name: mux.Vars(r)["name"]}
}

func (d documents) list(w http.ResponseWriter, r *http.Request) error {
	entries, err := d.store.List(r.Context(), d.kind)
	if err != nil {
		return err
	}
	list := make([]api.Document, len(entries))
	for i, e := range entries {
		list[i] = api.Document{ID: e.ID, Revision: e.Revision, Text: e.Text}
	}
	reply(w, http.StatusOK, api.Documents{Documents: list})
	return nil
}

func (d documents) get(w http.ResponseWriter, r *http.Request) error {
	entry, err := d.store.Get(r.Context(), d.id(r))
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/yaml")
	if json.Valid([]byte(entry.Text)) {
		w.Header().Set("Content-Type", "application/json")
	}
	_, _ = io.WriteString(w, entry.Text)
	return nil
}

func (d documents) put(w http.ResponseWriter, r *http.Request) error {
	file, err := readFile(d.id(r).String(), r.Body)
	if err != nil {
		return err
	}
	doc, err := document.ReadOne(d.id(r), file)
	if err != nil {
		return err
	}
	return d.write(w, r, store.Change{Put: []document.Document{doc}})
}

func (d documents) delete(w http.ResponseWriter, r *http.Request) error {
	return d.write(w, r, store.Change{Delete: []document.ID{d.id(r)}})
}

func (d documents) apply(w http.ResponseWriter, r *http.Request) error {
	files, err := readFiles(r)
	if err != nil {
		return err
	}
	docs, err := document.Read(files...)
	if err != nil && len(docs) > 0 { // the others' problems are worth knowing too
		_, more := d.store.Apply(r.Context(), store.Change{Put: docs, DryRun: true})
		err = strict.Join(err, more)
	}
	if err != nil {
		return err
	}
	return d.write(w, r, store.Change{Put: docs})
}

func (d documents) write(w http.ResponseWriter, r *http.Request, change store.Change) (err error) {
	if change.DryRun, err = isDryRun(r); err != nil {
		return err
	}
	result, err := d.store.Apply(r.Context(), change)
	if err != nil {
		return err
	}
	applied := api.Applied{Revision: result.Revision, DryRun: change.DryRun, Warnings: warning.Cautions(result.Policy.Cautions())}
	for _, id := range change.Delete {
		applied.Changes = append(applied.Changes, api.Change{ID: id, Action: api.Deleted})
	}
	for _, doc := range change.Put {
		action := api.Created
		if text, existed := result.Before[doc.ID]; text == doc.Text {
			action = api.Unchanged
		} else if existed {
			action = api.Updated
		}
		applied.Changes = append(applied.Changes, api.Change{ID: doc.ID, Action: action})
	}
	if result.Rejected != nil {
		applied.Warnings = append(applied.Warnings, warning.BadDocument.About("etcd", result.Rejected.Error()))
	}
	reply(w, http.StatusOK, applied)
	return nil
}
