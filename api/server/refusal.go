package server

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/report/insight"
	"github.com/parley-sdn/parley/store"
)

// refusing is a handler that has written nothing if it fails.
type refusing func(http.ResponseWriter, *http.Request) error

func (h refusing) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if err := h(w, r); err != nil {
		refusal := classify(err)
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(refusal.Status)
		_ = json.NewEncoder(w).Encode(refusal) // fails only if the client is gone
	}
}

func refuse(status int, format string, args ...any) *api.Error {
	return &api.Error{Status: status, Code: strings.ReplaceAll(strings.ToLower(http.StatusText(status)), " ", "_"), Message: fmt.Sprintf(format, args...)}
}

func badParameter(name string, cause error) *api.Error {
	refusal := refuse(http.StatusBadRequest, "%s: %v", name, cause)
	refusal.Parameter = name
	return refusal
}

func classify(err error) *api.Error {
	if refusal, ok := errors.AsType[*api.Error](err); ok {
		return refusal
	}
	if problems, ok := errors.AsType[document.Problems](err); ok {
		return api.Refused(problems)
	}
	if unknown, ok := errors.AsType[*insight.UnknownError](err); ok {
		refusal := refuse(http.StatusNotFound, "%v", err)
		refusal.Parameter = unknown.Kind
		return refusal
	}
	status := http.StatusInternalServerError
	switch {
	case errors.Is(err, store.ErrNotFound):
		status = http.StatusNotFound
	case errors.Is(err, store.ErrTooLarge):
		status = http.StatusRequestEntityTooLarge
	case errors.Is(err, store.ErrUnavailable):
		status = http.StatusServiceUnavailable
	}
	return refuse(status, "%v", err)
}
