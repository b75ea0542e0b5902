package server

import (
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/gorilla/mux"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/store"
)

// A collection serves the documents of one kind.
type collection struct {
	*server
	kind document.Kind
}

func (c collection) id(r *request) document.ID {
	return document.ID{Kind: c.kind, Name: mux.Vars(r.Request)["name"]}
}

func (c collection) list(w http.ResponseWriter, r *request) error {
	entries, err := c.store.List(r.Context(), c.kind)
	if err != nil {
		return err
	}
	entries = slices.DeleteFunc(entries, func(e store.Entry) bool { return !r.mayAccess(e.ID, e.Text) })
	result := api.Documents{Documents: []api.Document{}}
	entries, result.Next = page(r, entries, func(e store.Entry) string { return e.Name })
	if r.err != nil {
		return r.err
	}
	expiries := map[document.ID]time.Time{}
	if p := c.controller.Policy(); p != nil {
		for _, reservation := range p.Reservations {
			expiries[reservation.ID] = reservation.Expires
		}
	}
	for _, e := range entries {
		result.Documents = append(result.Documents, api.Document{
			ID: e.ID, Revision: e.Revision, ETag: tagOf(e.Text), Expires: expiries[e.ID], Text: e.Text,
		})
	}
	return reply(w, result)
}

func (c collection) get(w http.ResponseWriter, r *request) error {
	entry, err := c.store.Get(r.Context(), c.id(r))
	if err != nil {
		return err
	}
	if !r.mayAccess(entry.ID, entry.Text) {
		return r.notOwn(entry.ID)
	}
	w.Header().Set("ETag", tagOf(entry.Text))
	if r.matchesTag("If-None-Match", tagOf(entry.Text)) {
		w.WriteHeader(http.StatusNotModified)
		return nil
	}
	w.Header().Set("Content-Type", "application/yaml")
	if json.Valid([]byte(entry.Text)) {
		w.Header().Set("Content-Type", "application/json")
	}
	_, _ = io.WriteString(w, entry.Text)
	return nil
}

func (c collection) put(w http.ResponseWriter, r *request) error {
	id := c.id(r)
	file, err := readFile(id.String(), r.Body)
	if err != nil {
		return err
	}
	doc, err := document.ReadOne(id, file)
	if err != nil {
		return err
	}
	return c.write(w, r, &id, func(t store.Terms) (store.Result, error) {
		return c.store.Apply(r.Context(), store.Change{Put: []document.Document{doc}, Terms: t})
	})
}

func (c collection) delete(w http.ResponseWriter, r *request) error {
	id := c.id(r)
	return c.write(w, r, &id, func(t store.Terms) (store.Result, error) {
		return c.store.Apply(r.Context(), store.Change{Delete: []document.ID{id}, Terms: t})
	})
}
