package server

import (
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/credentials/access"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/store"
)

// A client is a token, or without a good one an address.
const requestsPerSecond, requestBurst, mostClients = 100, 500, 10_000

// A clearance says who may use a route.
type clearance uint8

const (
	anyone  clearance = iota
	holders           // of any token
	readers           // of all documents
	writers           // admins, and teams within their documents
	admins
)

func (c clearance) admits(role access.Role) bool {
	return role == access.Admin || c <= holders || c == readers && role == access.Read || c == writers && role == access.Team
}

// admit returns who is asking. With no tokens, everyone is an admin with no name.
func (s *server) admit(w http.ResponseWriter, r *http.Request, needed clearance) (access.Holder, error) {
	holder, known := access.Holder{Role: access.Admin}, true
	var err error
	if s.tokens != nil {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		holder, known, err = s.tokens.Check(strings.TrimSpace(token))
		known = known && strings.EqualFold(scheme, "Bearer")
	}
	client, _, _ := net.SplitHostPort(r.RemoteAddr)
	if known && holder.Name != "" {
		client = "token " + holder.Name
	}
	switch {
	case needed == anyone:
	case !s.pace.allow(client):
		w.Header().Set("Retry-After", "1")
		return holder, refuse(http.StatusTooManyRequests, "a client may make %d requests a second", requestsPerSecond)
	case err != nil:
		s.complaint.Do(func() { s.log.Error("nobody is let in: the tokens cannot be read", "error", err) })
		return holder, refuse(http.StatusServiceUnavailable, "the controller cannot read its tokens; its log says why")
	case !known:
		w.Header().Set("WWW-Authenticate", `Bearer realm="parley"`)
		if r.Header.Get("Authorization") != "" {
			return holder, refuse(http.StatusUnauthorized, "this needs a valid token, and the one given is not in the controller's list")
		}
		return holder, refuse(http.StatusUnauthorized, "this needs a valid token, as \"Authorization: Bearer TOKEN\"; commands take --token-file or $PARLEY_TOKEN")
	case !needed.admits(holder.Role):
		return holder, refuse(http.StatusForbidden, "the token %q has the role %s, which does not allow this", holder.Name, holder.Role)
	}
	return holder, nil
}

type pacer struct {
	mu      sync.Mutex
	clients map[string]*rate.Limiter
}

func (p *pacer) allow(client string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.clients[client] == nil {
		if p.clients == nil || len(p.clients) == mostClients {
			p.clients = map[string]*rate.Limiter{}
		}
		p.clients[client] = rate.NewLimiter(requestsPerSecond, requestBurst)
	}
	return p.clients[client].AllowN(time.Now(), 1)
}

// checkHost keeps out a web page whose own name has been pointed at this address. Where there are tokens, such a page has none.
func (s *server) checkHost(next http.Handler) refusing {
	return func(w http.ResponseWriter, r *http.Request) error {
		host, _, err := net.SplitHostPort(r.Host)
		if err != nil {
			host = strings.Trim(r.Host, "[]")
		}
		_, notAddress := netip.ParseAddr(host)
		isOwn := func(name string) bool { return strings.EqualFold(name, strings.TrimSuffix(host, ".")) }
		if s.tokens == nil && notAddress != nil && !isOwn("localhost") && !slices.ContainsFunc(s.hosts, isOwn) {
			return refuse(http.StatusMisdirectedRequest, "the controller does not answer to the name %.100q; use its address, or add the name with --http-name", host)
		}
		next.ServeHTTP(w, r)
		return nil
	}
}

// sees reports whether a document is the caller's to read, and a team's to write.
func (r *request) sees(id document.ID, text string) bool {
	return r.holder.Role != access.Team || id.Kind == document.Policy && strings.HasPrefix(document.Parent(text)+"/", r.holder.Parent+"/")
}

func (r *request) notOwn(id document.ID) error {
	return refuse(http.StatusForbidden, "the token %q is for policies with \"parent: %s\" or one below that, and %s is not one", r.holder.Name, r.holder.Parent, id)
}

// terms holds a write to what its caller may do.
func (r *request) terms(dryRun bool, check func(stored map[document.ID]string) error) store.Terms {
	var edited []document.ID
	t := store.Terms{DryRun: dryRun, Author: r.holder.Name, Check: func(stored map[document.ID]string, edits []store.Edit) error {
		edited = nil
		for _, e := range edits {
			if _, exists := stored[e.ID]; exists && !r.sees(e.ID, e.Before) || e.After != "" && !r.sees(e.ID, e.After) {
				return r.notOwn(e.ID)
			}
			edited = append(edited, e.ID)
		}
		return check(stored)
	}}
	if r.holder.Role == access.Team {
		t.Approve = func(p *policy.Policy) error { return p.Confine(r.holder.Parent, edited) }
	}
	return t
}
