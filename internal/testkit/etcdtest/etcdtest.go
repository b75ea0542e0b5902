// Package etcdtest runs the installed etcd for a test, with its default limits. The test can stop, empty, restore or fill it.
package etcdtest

import (
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

// etcd 3.4 wants a port in every URL. It makes sockets with these very names in its working directory.
const (
	clientSocket = "localhost:1"
	peerSocket   = "localhost:2"
	peerURL      = "unix://" + peerSocket
)

// Server is an etcd with one member. It listens on Unix sockets, which nothing else can take while it is stopped.
type Server struct {
	t       testing.TB
	dir     string
	flags   []string
	process *exec.Cmd // nil while it is stopped
}

// New returns a Server that is not started yet, and ends with the test.
func New(t testing.TB, flags ...string) *Server {
	labtest.NeedPrograms(t, "etcd", "etcdctl")
	dir, err := os.MkdirTemp("", "etcd") // t.TempDir can be too long for a socket
	s := &Server{t: t, dir: dir, flags: flags}
	s.must(err)
	t.Cleanup(func() {
		s.Stop()
		os.RemoveAll(dir)
	})
	return s
}

// Endpoint is where clients reach the server.
func (s *Server) Endpoint() string { return "unix://" + s.path(clientSocket) }

// Start runs the server, and waits until it answers.
func (s *Server) Start() *Server {
	s.t.Helper()
	s.process = exec.Command("etcd", slices.Concat(s.memberFlags(), s.flags, []string{
		"--listen-client-urls", "unix://" + clientSocket, "--advertise-client-urls", "unix://" + clientSocket, "--listen-peer-urls", peerURL,
		"--heartbeat-interval", "2", "--election-timeout", "10", // so that it elects itself at once
	})...)
	s.process.Dir = s.dir
	s.process.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	s.must(s.process.Start())
	labtest.Eventually(s.t, func() error {
		conn, err := net.Dial("unix", s.path(clientSocket))
		if err != nil {
			return err
		}
		return conn.Close()
	})
	s.withClient(func(ctx context.Context, c *clientv3.Client) error {
		_, err := c.MemberList(ctx, clientv3.WithSerializable())
		return err
	})
	return s
}

// Stop kills the server, if it runs.
func (s *Server) Stop() {
	if s.process == nil {
		return
	}
	_ = s.process.Process.Kill()
	_ = s.process.Wait()
	s.process = nil
	for _, socket := range []string{clientSocket, peerSocket} { // etcd does not start beside its old sockets
		s.must(os.RemoveAll(s.path(socket)))
	}
}

// Empty stops the server and deletes its data.
func (s *Server) Empty() {
	s.Stop()
	s.must(os.RemoveAll(s.path("data")))
}

// Backup saves a snapshot, and returns its path.
func (s *Server) Backup() string {
	path := filepath.Join(s.t.TempDir(), "snapshot")
	s.Ctl("snapshot", "save", path)
	return path
}

// Restore stops the server and replaces its data by a snapshot.
func (s *Server) Restore(backup string) {
	s.Empty()
	s.Ctl(append([]string{"snapshot", "restore", backup}, s.memberFlags()...)...)
}

// SetFull raises or clears the NOSPACE alarm, as a database at its quota and an operator do.
func (s *Server) SetFull(isFull bool) {
	request := &etcdserverpb.AlarmRequest{Action: etcdserverpb.AlarmRequest_DEACTIVATE, Alarm: etcdserverpb.AlarmType_NOSPACE}
	if isFull {
		request.Action = etcdserverpb.AlarmRequest_ACTIVATE
	}
	s.withClient(func(ctx context.Context, c *clientv3.Client) error {
		members, err := c.MemberList(ctx)
		if err != nil {
			return err
		}
		request.MemberID = members.Members[0].ID
		_, err = etcdserverpb.NewMaintenanceClient(c.ActiveConnection()).Alarm(ctx, request)
		return err
	})
}

// RequirePasswords turns authentication on. The user may read and write just the keys with a
// prefix. The user root, which has the same password, may do everything.
func (s *Server) RequirePasswords(user, password, prefix string) {
	s.Ctl("user", "add", "root:"+password)
	s.Ctl("user", "add", user+":"+password)
	for _, command := range []string{
		"role add " + user, "role grant-permission " + user + " --prefix readwrite " + prefix, "user grant-role " + user + " " + user, "auth enable",
	} {
		s.Ctl(strings.Fields(command)...)
	}
}

// Ctl runs etcdctl, which must succeed, and returns its output.
func (s *Server) Ctl(args ...string) string {
	s.t.Helper()
	return labtest.Run(s.t, "etcdctl", append([]string{"--endpoints", s.Endpoint()}, args...)...)
}

// memberFlags are those that the server and a restore must agree on.
func (s *Server) memberFlags() []string {
	return []string{"--data-dir", s.path("data"), "--initial-advertise-peer-urls", peerURL, "--initial-cluster", "default=" + peerURL}
}

func (s *Server) withClient(do func(context.Context, *clientv3.Client) error) {
	s.t.Helper()
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{s.Endpoint()}, Logger: zap.NewNop()})
	s.must(err)
	defer client.Close()
	s.must(do(s.t.Context(), client))
}

func (s *Server) path(name string) string { return filepath.Join(s.dir, name) }

func (s *Server) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}
