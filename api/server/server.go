// Package server serves a controller's REST routes and its dashboard.
package server

import (
	_ "embed" // for the description of the routes
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/gorilla/mux"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/api/server/internal/dashboard"
	"github.com/parley-sdn/parley/controller"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/store"
)

//go:embed openapi.yaml
var openAPI string

type server struct {
	store      *store.Store
	controller *controller.Controller
}

// A route refuses parameters that it does not list, so that a misspelled dry run stores nothing.
type route struct {
	method, path string
	parameters   string // separated by spaces
	handle       func(http.ResponseWriter, *request) error
}

func (s *server) routes() []route {
	const get, put, post = http.MethodGet, http.MethodPut, http.MethodPost
	const paging, picking = "limit after ", "host rack service "
	routes := []route{
		{post, "/v1/apply", "dry_run delete", s.apply},
		{post, "/v1/rollback", "dry_run to document", s.rollback},
		{get, "/v1/history", paging + "document", s.history},
		{get, "/v1/history/{number}", "", s.record},
		{get, "/v1/allocations", paging + picking + "direction limited", s.allocations},
		{get, "/v1/allocations/stream", paging + picking + "direction limited", s.stream},
		{get, "/v1/services", paging + picking, s.services},
		{get, "/v1/explain", picking + "direction", s.explain},
		{get, "/v1/classify", "packet", s.classify},
		{get, "/v1/headroom", paging + "host rack free", s.headroom},
		{get, "/v1/status", "hosts", s.status},
		{post, "/v1/discover", "scan", s.discover},
		{get, "/healthz", "", text("text/plain", "ok\n")},
		{get, "/readyz", "", s.ready},
		{get, "/metrics", "", plain(s.controller.Metrics())},
		{get, "/openapi.yaml", "", text("application/yaml", openAPI)},
		{get, "/schema.json", "", text("application/json", document.Schema)},
	}
	for _, kind := range []document.Kind{document.Topology, document.Policy} {
		c, path := collection{s, kind}, "/v1/"+kind.Plural()
		routes = append(routes,
			route{get, path, paging, c.list}, route{get, path + "/{name}", "", c.get},
			route{put, path + "/{name}", "dry_run", c.put}, route{http.MethodDelete, path + "/{name}", "dry_run", c.delete})
	}
	return routes
}

// New returns the handler of all routes.
func New(documents *store.Store, c *controller.Controller) http.Handler {
	router := mux.NewRouter()
	for _, r := range (&server{documents, c}).routes() {
		methods := []string{r.method}
		if r.method == http.MethodGet {
			methods = append(methods, http.MethodHead)
		}
		router.Handle(r.path, r).Methods(methods...)
	}
	for _, path := range []string{"/", "/assets/{name}"} {
		router.Handle(path, dashboard.Handler()).Methods(http.MethodGet, http.MethodHead)
	}
	router.NotFoundHandler = refusing(func(_ http.ResponseWriter, r *http.Request) error {
		return refuse(http.StatusNotFound, "there is no route %s", r.URL.Path)
	})
	router.MethodNotAllowedHandler = wrongMethod(router)

	guard := http.NewCrossOriginProtection()
	guard.SetDenyHandler(refusing(func(http.ResponseWriter, *http.Request) error {
		return refuse(http.StatusForbidden, "other web pages may not change documents")
	}))
	return guard.Handler(router)
}

func (rt route) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	refusing(func(w http.ResponseWriter, r *http.Request) error {
		r.Body = http.MaxBytesReader(w, r.Body, api.MaxBody)
		parsed, err := newRequest(r, strings.Fields(rt.parameters))
		if err != nil {
			return err
		}
		return rt.handle(w, parsed)
	}).ServeHTTP(w, r)
}

func reply(w http.ResponseWriter, body any) error {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(body) // fails only if the client is gone
	return nil
}

func text(contentType, body string) func(http.ResponseWriter, *request) error {
	return func(w http.ResponseWriter, _ *request) error {
		w.Header().Set("Content-Type", contentType)
		_, _ = fmt.Fprint(w, body)
		return nil
	}
}

func plain(h http.Handler) func(http.ResponseWriter, *request) error {
	return func(w http.ResponseWriter, r *request) error {
		h.ServeHTTP(w, r.Request)
		return nil
	}
}

func wrongMethod(router *mux.Router) refusing {
	return func(w http.ResponseWriter, r *http.Request) error {
		allowed := slices.DeleteFunc([]string{http.MethodGet, http.MethodPut, http.MethodPost, http.MethodDelete}, func(method string) bool {
			var match mux.RouteMatch
			return !router.Match(&http.Request{Method: method, URL: r.URL}, &match) || match.MatchErr != nil
		})
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		return refuse(http.StatusMethodNotAllowed, "%s takes %s, not %s", r.URL.Path, w.Header().Get("Allow"), r.Method)
	}
}
