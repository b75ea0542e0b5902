package workloads

import (
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/parley-sdn/parley/internal/loop/workload"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

// Plain folders stand in for cgroups here, and a small server for Docker. The labs have the real ones.

type sink struct {
	isFull  atomic.Bool
	mu      sync.Mutex
	cgroups map[string]workload.Owner
	uids    map[string]uint32
}

func (s *sink) SetCgroup(_ uint64, owner workload.Owner) error {
	if s.isFull.Load() {
		return syscall.E2BIG
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cgroups[owner.Cgroup] = owner
	return nil
}

func (s *sink) ForgetCgroup(uint64) {}

func (s *sink) SetUsers(uids map[string]uint32) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.uids = uids
	return nil
}

func (s *sink) await(t *testing.T, cgroup string, c workload.Condition) {
	t.Helper()
	labtest.Eventually(t, func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		if !s.cgroups[cgroup].Has(c) {
			return fmt.Errorf("%v does not hold for %+v, among %v", c, s.cgroups[cgroup], slices.Collect(maps.Keys(s.cgroups)))
		}
		return nil
	})
}

func follow(t *testing.T) (f *Follower, s *sink, makeCgroup func(string)) {
	root, s := t.TempDir(), &sink{cgroups: map[string]workload.Owner{}}
	f = newFollower(s)
	if err := f.watch(root); err != nil {
		t.Fatal(err)
	}
	f.running.Go(f.run)
	t.Cleanup(f.Close)
	return f, s, func(path string) {
		if err := os.MkdirAll(root+path, 0o755); err != nil {
			t.Fatal(err)
		}
	}
}

func TestCgroupsThatAppearAllAtOnceAreFound(t *testing.T) {
	_, s, makeCgroup := follow(t)
	for i := range 50 {
		makeCgroup(fmt.Sprintf("/system.slice/job@%d.service/a/b", i))
	}
	for i := range 50 {
		s.await(t, fmt.Sprintf("/system.slice/job@%d.service/a/b", i), workload.Condition{Kind: workload.Unit, Value: "job@*"})
	}
}

func TestAUserGainsNothingByTheNamesOfItsOwnCgroups(t *testing.T) {
	f, s, makeCgroup := follow(t)
	makeCgroup("/batch.slice")
	if err := os.Chown(f.tree.root+"/batch.slice", 4242, 4242); err != nil {
		t.Skip(err)
	}
	const claimed = "/batch.slice/db.slice/db.service"
	makeCgroup(claimed)
	s.await(t, claimed, workload.Condition{Kind: workload.Unit, Value: "batch.slice"})
	s.mu.Lock()
	units := s.cgroups[claimed].Units
	s.mu.Unlock()
	if len(units) != 1 {
		t.Errorf("it is in %v", units)
	}

	// A path may be too long to open.
	root, err := os.OpenRoot(f.tree.root)
	if err != nil {
		t.Fatal(err)
	}
	defer root.Close()
	if err := root.MkdirAll("batch.slice"+strings.Repeat("/\xff"+strings.Repeat("x", 200), 25), 0o755); err != nil {
		t.Fatal(err)
	}
	f.locked(f.rescan)
	if err := f.Problem(); err != nil {
		t.Errorf("%.100q", err)
	}
}

func TestWhatTheSinkRefusesIsAProblemUntilItIsTaken(t *testing.T) {
	f, s, makeCgroup := follow(t)
	s.isFull.Store(true)
	makeCgroup("/job")
	for range 2 {
		f.locked(f.rescan)
		if f.Problem() == nil {
			t.Error("there is no problem")
		}
	}
	s.isFull.Store(false)
	f.locked(f.rescan)
	s.await(t, "/job", workload.Condition{Kind: workload.Cgroup, Value: "/job"})
	if err := f.Problem(); err != nil {
		t.Error(err)
	}
}

func TestAUserThatTheHostLacksIsNoProblem(t *testing.T) {
	f, s, _ := follow(t)
	f.Want([]workload.Condition{{Kind: workload.User, Value: "root"}, {Kind: workload.User, Value: "no-such-user"}, {Kind: workload.User, Value: "7"}})
	if !maps.Equal(s.uids, map[string]uint32{"root": 0}) || f.Problem() != nil {
		t.Errorf("the users are %v, and the problem is %v", s.uids, f.Problem())
	}
}

func TestDockerMayComeLateFailAndRenameAContainer(t *testing.T) {
	socket, id := filepath.Join(t.TempDir(), "s"), strings.Repeat("a", 64)
	t.Setenv("DOCKER_HOST", "unix://"+socket)
	f, s, makeCgroup := follow(t)
	makeCgroup("/docker/" + id)
	f.Want([]workload.Condition{{Kind: workload.Container, Value: "*"}})
	if err := f.Problem(); err != nil {
		t.Errorf("with no Docker: %v", err)
	}

	var name atomic.Pointer[string]
	events, routes := make(chan string), http.NewServeMux()
	routes.HandleFunc("/containers/json", func(w http.ResponseWriter, _ *http.Request) {
		if name.Load() == nil {
			w.WriteHeader(http.StatusInternalServerError)
			return
		}
		_ = json.NewEncoder(w).Encode([]container{{id, []string{"/other/link", *name.Load()}, map[string]string{"team": "ml"}}})
	})
	routes.HandleFunc("/events", func(w http.ResponseWriter, r *http.Request) {
		for http.NewResponseController(w).Flush() == nil {
			select {
			case action := <-events:
				fmt.Fprintf(w, `{"Action": %q, "Actor": {"ID": %q}}`, action, id)
			case <-r.Context().Done():
				return
			}
		}
	})
	listener, err := net.Listen("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	server := &http.Server{Handler: routes}
	go func() { _ = server.Serve(listener) }()
	defer server.Close()
	labtest.Eventually(t, func() error {
		if problem := fmt.Sprint(f.Problem()); !strings.Contains(problem, "500 Internal") {
			return fmt.Errorf("the problem is %s", problem)
		}
		return nil
	})

	f.Want(nil)
	if err := f.Problem(); err != nil {
		t.Errorf("with no rule for containers: %v", err)
	}
	f.Want([]workload.Condition{{Kind: workload.Container, Value: "*"}})

	name.Store(new("/web"))
	s.await(t, "/docker/"+id, workload.Condition{Kind: workload.ContainerLabel, Value: "team=ml"})
	name.Store(new("/db"))
	events <- "rename"
	s.await(t, "/docker/"+id, workload.Condition{Kind: workload.Container, Value: "db"})
	if err := f.Problem(); err != nil {
		t.Error(err)
	}
}
