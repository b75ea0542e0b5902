// Package server serves a controller's REST routes and its dashboard.
package server

import (
	"cmp"
	_ "embed" // for the description of the routes
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gorilla/mux"
	"golang.org/x/time/rate"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/api/server/internal/dashboard"
	"github.com/parley-sdn/parley/controller"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/credentials/access"
	"github.com/parley-sdn/parley/store"
)

//go:embed openapi.yaml
var openAPI string

// Config says what is served, and to whom.
type Config struct {
	Store      *store.Store
	Controller *controller.Controller
	// Tokens is the path of their file. With none, whoever can connect may do everything.
	Tokens string
	// Names are those, beside localhost and any IP address, to which it answers if there are no tokens.
	Names []string
	Log   *slog.Logger // slog.Default() if nil
}

type server struct {
	store      *store.Store
	controller *controller.Controller
	tokens     *access.Tokens // may be nil
	hosts      []string
	log        *slog.Logger

	pace      pacer
	complaint rate.Sometimes
}

// A route refuses parameters that it does not list, so that a misspelled dry run stores nothing.
type route struct {
	method, path string
	clearance    clearance
	parameters   string // separated by spaces
	handle       func(http.ResponseWriter, *request) error
}

func (s *server) routes() []route {
	const get, put, post = http.MethodGet, http.MethodPut, http.MethodPost
	const paging, picking = "limit after ", "host rack service "
	routes := []route{
		{post, "/v1/apply", writers, "dry_run delete", s.apply},
		{post, "/v1/rollback", admins, "dry_run to document", s.rollback},
		{get, "/v1/history", readers, paging + "document", s.history},
		{get, "/v1/history/{number}", readers, "", s.record},
		{get, "/v1/allocations", holders, paging + picking + "direction limited", s.allocations},
		{get, "/v1/allocations/stream", holders, paging + picking + "direction limited", s.stream},
		{get, "/v1/services", holders, paging + picking, s.services},
		{get, "/v1/explain", holders, picking + "direction", s.explain},
		{get, "/v1/classify", holders, "packet", s.classify},
		{get, "/v1/headroom", holders, paging + "host rack free", s.headroom},
		{get, "/v1/status", holders, "hosts", s.status},
		{post, "/v1/discover", admins, "scan", s.discover},
		{get, "/healthz", anyone, "", text("text/plain", "ok\n")},
		{get, "/readyz", anyone, "", s.ready},
		{get, "/metrics", holders, "", plain(s.controller.Metrics())},
		{get, "/openapi.yaml", anyone, "", text("application/yaml", openAPI)},
		{get, "/schema.json", anyone, "", text("application/json", document.Schema)},
	}
	for _, kind := range []document.Kind{document.Topology, document.Policy} {
		c, path := collection{s, kind}, "/v1/"+kind.Plural()
		routes = append(routes,
			route{get, path, holders, paging, c.list}, route{get, path + "/{name}", holders, "", c.get},
			route{put, path + "/{name}", writers, "dry_run", c.put}, route{http.MethodDelete, path + "/{name}", writers, "dry_run", c.delete})
	}
	return routes
}

// New returns the handler of all routes.
func New(c Config) (_ http.Handler, err error) {
	s := &server{store: c.Store, controller: c.Controller, hosts: c.Names, log: cmp.Or(c.Log, slog.Default())}
	s.complaint.Interval = time.Minute
	if c.Tokens != "" {
		s.tokens, err = access.Open(c.Tokens)
		if err != nil {
			return nil, err
		}
	}
	router := mux.NewRouter()
	for _, r := range s.routes() {
		methods := []string{r.method}
		if r.method == http.MethodGet {
			methods = append(methods, http.MethodHead)
		}
		router.Handle(r.path, s.serve(r)).Methods(methods...)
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
	return s.checkHost(guard.Handler(router)), nil
}

func (s *server) serve(rt route) refusing {
	return func(w http.ResponseWriter, r *http.Request) error {
		holder, err := s.admit(w, r, rt.clearance)
		if err != nil {
			return err
		}
		r.Body = http.MaxBytesReader(w, r.Body, api.MaxBody)
		parsed, err := newRequest(r, strings.Fields(rt.parameters))
		if err != nil {
			return err
		}
		parsed.holder = holder
		return rt.handle(w, parsed)
	}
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
