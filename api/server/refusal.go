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

// A handlerFunc returns its error instead of sending it. It must have written nothing if it fails.
type handlerFunc func(http.ResponseWriter, *http.Request) error

func (h handlerFunc) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if err := h(w, r); err != nil {
		refusal := toRefusal(err)
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(refusal.Status)
		_ = json.NewEncoder(w).Encode(refusal) // fails only if the client is gone
	}
}

// refuse returns an error whose code is the name of its status, such as "not_found".
func refuse(status int, format string, args ...any) *api.Error {
	code := strings.ReplaceAll(strings.ToLower(http.StatusText(status)), " ", "_")
	return &api.Error{Status: status, Code: code, Message: fmt.Sprintf(format, args...)}
}

func badParameter(name string, cause error) *api.Error {
	refusal := refuse(http.StatusBadRequest, "%s: %v", name, cause)
	refusal.Parameter = name
	return refusal
}

// toRefusal picks the status and the code for a handler's error.
func toRefusal(err error) *api.Error {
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
