package alone

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"google.golang.org/grpc/test/bufconn"

	"github.com/parley-sdn/parley/hostagent"
	"github.com/parley-sdn/parley/internal/testkit/browsertest"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/units"
)

// serve runs all but the agent itself, and returns the URL of the routes and the path of the file.
func serve(t *testing.T, text string) (url, file string) {
	file = filepath.Join(t.TempDir(), "p.yaml")
	write(t, file, text)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	agent := hostagent.Config{Host: "web", Interface: "lo", Rate: units.Gbit, Log: slog.New(slog.DiscardHandler)}
	c := Config{Agent: agent, Paths: []string{file}, HTTP: listener}
	w := newWatcher(c)
	_ = w.start() // the status tells the error
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() {
		if err := control(t.Context(), c, w, bufconn.Listen(pipeBytes)); err != nil {
			t.Error(err)
		}
	})
	return "http://" + listener.Addr().String(), file
}

func write(t *testing.T, file, text string) {
	if err := os.WriteFile(file, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
}

// ask returns the status and the body of an answer.
func ask(ctx context.Context, method, url string) string {
	request, _ := http.NewRequestWithContext(ctx, method, url, nil)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return fmt.Sprint(response.StatusCode, " ", string(body))
}

func await(t *testing.T, url, text string) {
	t.Helper()
	labtest.Eventually(t, func() error {
		if answer := ask(t.Context(), http.MethodGet, url); !strings.Contains(answer, text) {
			return fmt.Errorf("%s answers %s, want %q", url, answer, text)
		}
		return nil
	})
}

func TestEachRouteAnswersOrNamesTheFile(t *testing.T) {
	url, file := serve(t, "{")
	await(t, url+"/v1/status", "p.yaml:1: not valid YAML")
	await(t, url+"/readyz", "503 ")
	await(t, url+"/metrics", `parley_warnings{code="bad_document",severity="critical"} 1`)
	write(t, file, policyWith("a"))
	await(t, url+"/v1/services", `"scope":"machine","name":"web","capacity_bps":900000000`)

	_, description, _ := strings.Cut(ask(t.Context(), http.MethodGet, url+"/openapi.yaml"), " ")
	routes, err := openapi3.NewLoader().LoadFromData([]byte(description))
	if err != nil {
		t.Fatal(err)
	}
	queries := strings.NewReplacer("{name}", "a", "{number}", "1", "/stream", "", "explain", "explain?service=a", "classify", "classify?packet=tcp+10.0.0.1+10.0.0.2")
	for path, item := range routes.Paths.Map() {
		for method := range item.Operations() {
			answer := ask(t.Context(), method, url+queries.Replace(path))
			isAnswered := method == http.MethodGet && strings.HasPrefix(answer, "200 ")
			isRefused := strings.HasPrefix(answer, "409 ") && strings.Contains(answer, file+"; edit the file")
			if !isAnswered && !isRefused {
				t.Errorf("%s %s: %s", method, path, answer)
			}
		}
	}
}

func TestTheDashboardShowsTheHost(t *testing.T) {
	url, file := serve(t, policyWith("a"))
	page := browsertest.Open(t, url, 1280, 720)
	page.ExpectText("#summary", "One host, with no controller")
	page.ExpectText("#services-title", "Services on host web")
	write(t, file, "<b>")
	page.ExpectText("#warnings", "the last good version stays")
	page.Click("[data-service=a]")
	page.ExpectText("#explanation", "No traffic is charged to a")
	page.Screenshot("one-host")
}
