package server

import (
	"bufio"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/credentials/access"
	"github.com/parley-sdn/parley/internal/testkit/browsertest"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

func withTokens(t *testing.T) (r *rig, path string, as map[string][]string) {
	path, as = filepath.Join(t.TempDir(), "tokens.yaml"), map[string][]string{"nobody": nil, "wrong": {"Authorization", "Bearer parley_X"}}
	for _, h := range []access.Holder{{Name: "admin", Role: access.Admin}, {Name: "read", Role: access.Read}, {Name: "team", Role: access.Team, Parent: "dfs"}} {
		as[h.Name] = []string{"Authorization", "Bearer " + must(access.Issue(path, h))}
	}
	r = startWith(t, path)
	r.Token = strings.TrimPrefix(as["admin"][1], "Bearer ")
	r.apply("{kind: policy, version: 1, name: base, services: [{name: dfs, match: {port: 1}, rack: {min: 10Mbit}}, {name: dfs2, match: {port: 2}}]}")
	return r, path, as
}

func TestEachRoleGetsJustItsRoutes(t *testing.T) {
	r, path, as := withTokens(t)
	for _, route := range new(server).routes() {
		if line := route.method + " " + strings.NewReplacer("{name}", "x", "{number}", "1").Replace(route.path); strings.HasPrefix(route.path, "/v1") || route.path == "/metrics" {
			r.call(401, line, "")
			r.call(401, line, "", as["wrong"]...)
			if route.method != http.MethodGet {
				r.call(403, line, "", as["read"]...)
			}
		} else {
			r.call(200, line, "")
		}
	}
	r.call(200, "GET /v1/history", "", as["read"]...)
	r.call(200, "GET /v1/explain?service=dfs", "", as["team"]...)
	for _, line := range []string{"GET /v1/history", "GET /v1/policies/base", "DELETE /v1/policies/base", "POST /v1/apply?delete=policy/base", "POST /v1/rollback", "POST /v1/discover"} {
		r.call(403, line, "", as["team"]...)
	}

	r.call(200, "GET /v1/status", "", "Authorization", "Bearer "+must(access.Issue(path, access.Holder{Name: "new", Role: access.Read})))
	lines := strings.SplitAfter(string(must(os.ReadFile(path))), "\n")
	for text, status := range map[string]int{lines[1]: 401, "- {": 503} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		r.call(status, "GET /v1/status", "", as["read"]...)
	}
}

func TestATeamIsShownJustItsOwnRules(t *testing.T) {
	r, _, as := withTokens(t)
	r.apply("{kind: topology, version: 1, racks: {name: r, hosts: {name: h, rate: 1Gbit, addresses: 10.0.0.1}}}",
		"{kind: policy, version: 1, name: ours, parent: dfs, services: {name: a, match: {unit: ours}}}")
	for _, line := range []string{"GET /v1/explain?service=dfs/a", "GET /v1/classify?packet=tcp+h:1+192.0.2.1"} {
		for role, seesAll := range map[string]bool{"team": false, "read": true} {
			_, body := r.call(200, line, "", as[role]...)
			if !strings.Contains(body, "{unit: ours}") || strings.Contains(body, "{port: 1}") != seesAll {
				t.Errorf("%s gives the role %s %s", line, role, body)
			}
		}
	}
}

func TestATeamStaysUnderItsParent(t *testing.T) {
	r, _, as := withTokens(t)
	put := func(status int, name, rest string) string {
		t.Helper()
		_, body := r.call(status, "PUT /v1/policies/"+name, "{kind: policy, version: 1, "+rest+"}", as["team"]...)
		return body
	}
	put(200, "ours", "parent: dfs, services: {name: a, match: {dscp: 1}, rack: {min: 10Mbit}}")
	put(200, "deeper", "parent: dfs/a")
	put(403, "base", "parent: dfs")
	put(403, "ours", "parent: dfs2")
	put(403, "top", "services: {name: mine}")
	r.call(403, "PUT /v1/topologies/x", "{kind: topology, version: 1}", as["team"]...)
	for service, want := range map[string]string{
		"rack: {min: 1Mbit}":                  "1Mbit short",
		"machine: {rx: {floor: 1Mbit}}":       "states no machine guarantee",
		"latency: {size: 1kB, within: 100ms}": "only an admin",
	} {
		if body := put(422, "more", "parent: dfs, services: {name: b, "+service+"}"); !strings.Contains(body, want) {
			t.Errorf("%s: got %s", service, body)
		}
	}
	if _, body := r.call(200, "GET /v1/policies", "", as["team"]...); strings.Contains(body, "base") || !strings.Contains(body, "ours") {
		t.Errorf("it sees %s", body)
	}
	if author := must(r.History(t.Context(), api.Filter{})).Records[0].Author; author != "team" {
		t.Errorf("the author is %q", author)
	}
	r.apply("{kind: policy, version: 1, name: base, services: {name: dfs, rack: {min: 10Mbit}}}")
	if body := put(422, "more", "parent: dfs, services: {name: b, match: {protocol: tcp}}"); !strings.Contains(body, "any service's traffic") {
		t.Error(body)
	}
}

func TestTheDashboardAsksForAToken(t *testing.T) {
	r, _, _ := withTokens(t)
	page := browsertest.Open(t, r.Server, 1000, 600)
	page.ExpectText("#health", "Locked")
	page.Type("#token", r.Token+"\r")
	page.ExpectText("#services", "dfs2")
}

func TestOtherWebPagesCannotUseIt(t *testing.T) {
	r := start(t)
	r.call(421, "GET /v1/policies", "", "Host", "rebound.example:7680")
	r.call(200, "GET /v1/policies", "", "Host", "localhost:7680")
	r.call(200, "GET /v1/policies", "", "Host", "[::1]")
	r.call(403, "POST /v1/rollback", "", "Origin", "http://127.0.0.1:1")
	r.call(403, "POST /v1/rollback", "", "Sec-Fetch-Site", "same-site")
	if header, _ := r.call(200, "GET /v1/status", "", "Origin", "http://other.example"); header.Get("Access-Control-Allow-Origin") != "" {
		t.Error("another page may read")
	}
	if header, _ := r.call(200, "GET /", ""); !strings.Contains(header.Get("Content-Security-Policy"), "frame-ancestors 'none'") {
		t.Error("another page may frame it")
	}
}

func TestOneClientCannotTakeItAll(t *testing.T) {
	r, _, as := withTokens(t)
	r.call(413, "POST /v1/apply", strings.Repeat("#", api.MaxBody+1), as["admin"]...)
	greedy := api.Client{Server: r.Server, Token: strings.TrimPrefix(as["read"][1], "Bearer ")}
	made, start := 0, time.Now()
	for _, err := greedy.Status(t.Context()); err == nil && made < 10*requestBurst; _, err = greedy.Status(t.Context()) {
		made++
	}
	if most := requestBurst + requestsPerSecond*time.Since(start).Seconds(); made < requestBurst || float64(made) > most {
		t.Errorf("it made %d requests, and may make %.0f", made, most)
	}
	r.call(200, "GET /v1/status", "", as["admin"]...)

	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { _ = Serve(t.Context(), listener, http.NotFoundHandler(), nil, slog.Default()) }()
	ask := func(from string) (net.Conn, error) {
		conn := must((&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}).Dial("tcp", listener.Addr().String()))
		t.Cleanup(func() { conn.Close() })
		fmt.Fprint(conn, "GET / HTTP/1.1\r\nHost: x\r\n\r\n")
		_, err := bufio.NewReader(conn).ReadString('\n')
		return conn, err
	}
	var last net.Conn
	for range maxPerAddress {
		last = must(ask("127.0.0.1"))
	}
	if _, err := ask("127.0.0.1"); err == nil {
		t.Error("one more connection was served")
	}
	must(ask("127.0.0.2"))
	last.Close()
	labtest.Eventually(t, func() error {
		_, err := ask("127.0.0.1")
		return err
	})
}
