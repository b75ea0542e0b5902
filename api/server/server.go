// Package server serves a controller's REST routes.
package server

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/gorilla/mux"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/controller"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/store"
)

// New returns the handler of all routes.
func New(s *store.Store, c *controller.Controller) http.Handler {
	r := mux.NewRouter()
	for _, kind := range []document.Kind{document.Topology, document.Policy} {
		d, path := documents{s, kind}, "/v1/"+kind.Plural()
		r.Handle(path, handler(d.list)).Methods(http.MethodGet)
		r.Handle(path+"/{name}", handler(d.get)).Methods(http.MethodGet)
		r.Handle(path+"/{name}", handler(d.put)).Methods(http.MethodPut)
		r.Handle(path+"/{name}", handler(d.delete)).Methods(http.MethodDelete)
	}
	r.Handle("/v1/apply", handler(documents{store: s}.apply)).Methods(http.MethodPost)
	r.Handle("/v1/allocations", view(c.Allocations)).Methods(http.MethodGet)
	r.Handle("/v1/status", view(c.Status)).Methods(http.MethodGet)
	r.Handle("/v1/discover", discover(c)).Methods(http.MethodPost)
	r.Handle("/healthz", probe(func() error { return nil })).Methods(http.MethodGet, http.MethodHead)
	r.Handle("/readyz", probe(c.Ready)).Methods(http.MethodGet, http.MethodHead)
	r.NotFoundHandler = handler(func(_ http.ResponseWriter, request *http.Request) error {
		return refuse(http.StatusNotFound, "there is no route %s", request.URL.Path)
	})
	r.MethodNotAllowedHandler = wrongMethod(r)

	guard := http.NewCrossOriginProtection()
	guard.SetDenyHandler(handler(func(http.ResponseWriter, *http.Request) error {
		return refuse(http.StatusForbidden, "other web pages may not change documents")
	}))
	return guard.Handler(r)
}

// A handler that fails has written nothing.
type handler func(http.ResponseWriter, *http.Request) error

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	r.Body = http.MaxBytesReader(w, r.Body, api.MaxBody)
	if err := h(w, r); err != nil {
		refusal := classify(err)
		reply(w, refusal.Status, refusal)
	}
}

func refuse(status int, format string, args ...any) *api.Error {
	return &api.Error{Status: status, Message: fmt.Sprintf(format, args...)}
}

func classify(err error) *api.Error {
	if refusal, ok := errors.AsType[*api.Error](err); ok {
		return refusal
	}
	if problems, ok := errors.AsType[document.Problems](err); ok {
		return &api.Error{Status: http.StatusUnprocessableEntity, Message: problems.Error(), Problems: problems}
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

func reply(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client is gone
}

func view[T any](get func() T) handler {
	return func(w http.ResponseWriter, _ *http.Request) error {
		reply(w, http.StatusOK, get())
		return nil
	}
}

func probe(check func() error) handler {
	return func(w http.ResponseWriter, _ *http.Request) error {
		if err := check(); err != nil {
			return refuse(http.StatusServiceUnavailable, "%v", err)
		}
		_, _ = fmt.Fprintln(w, "ok")
		return nil
	}
}

func wrongMethod(router *mux.Router) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		var allowed []string
		for _, method := range []string{http.MethodGet, http.MethodPut, http.MethodPost, http.MethodDelete} {
			var match mux.RouteMatch
			if router.Match(&http.Request{Method: method, URL: r.URL}, &match) && match.MatchErr == nil {
				allowed = append(allowed, method)
			}
		}
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		return refuse(http.StatusMethodNotAllowed, "%s takes %s, not %s", r.URL.Path, w.Header().Get("Allow"), r.Method)
	}
}
