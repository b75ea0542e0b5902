package server

import (
	"net/http"
	"slices"
	"strconv"

	"github.com/gorilla/mux"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/store"
)

func (s *server) history(w http.ResponseWriter, r *request) error {
	only := r.documents("document")
	limit := param(r, "limit", positive)
	after := int64(param(r, "after", positive))
	if r.err != nil {
		return r.err
	}
	records, err := s.store.History(r.Context())
	if err != nil {
		return err
	}
	result := api.History{Records: []api.Record{}}
	for _, record := range records {
		wanted := len(only) == 0 || slices.ContainsFunc(record.Documents, func(t store.Touched) bool { return slices.Contains(only, t.ID) })
		onEarlierPage := after != 0 && record.Number >= after // the newest record comes first
		if !wanted || onEarlierPage {
			continue
		}
		if len(result.Records) == limit && limit != 0 {
			result.Next = strconv.FormatInt(result.Records[limit-1].Number, 10)
			break
		}
		result.Records = append(result.Records, toRecord(record))
	}
	return reply(w, result)
}

func (s *server) record(w http.ResponseWriter, r *request) error {
	number, err := positive(mux.Vars(r.Request)["number"])
	if err != nil {
		return badParameter("number", err)
	}
	record, edits, err := s.store.Edits(r.Context(), int64(number))
	if err != nil {
		return err
	}
	result := toRecord(record)
	result.Changes = changes(edits, true)
	return reply(w, result)
}

func toRecord(r store.Record) api.Record {
	record := api.Record{Number: r.Number, Time: r.Time, Cause: string(r.Cause), Author: r.Author, Changes: []api.Change{}}
	for _, t := range r.Documents {
		record.Changes = append(record.Changes, api.Change{ID: t.ID, Action: action(t.Created, t.Deleted)})
	}
	return record
}
