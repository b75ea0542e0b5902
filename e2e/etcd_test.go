package e2e

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/testkit/etcdtest"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

// A loneController is the real command on loopback, with an external etcd and no lab.
type loneController struct {
	t       *testing.T
	program string
	server  string // the address of its REST routes
	stop    func()
}

func startController(t *testing.T, etcd *etcdtest.Server, flags ...string) loneController {
	program, err := build()
	must(t, err)
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	must(t, err)
	defer log.Close()
	const anyPort = "127.0.0.1:0"
	cmd := exec.Command(program, "controller", "--name", "c", "--etcd", etcd.Endpoint(), "--http", anyPort, "--grpc", anyPort, "--openflow", anyPort)
	cmd.Args = append(cmd.Args, flags...)
	cmd.Stderr = log
	must(t, cmd.Start())
	c := loneController{t: t, program: program, stop: func() {
		_ = cmd.Process.Signal(syscall.SIGKILL)
		_ = cmd.Wait()
	}}
	t.Cleanup(c.stop)
	labtest.Eventually(t, func() error {
		text, _ := os.ReadFile(log.Name())
		found := regexp.MustCompile(`listening http=(\S+)`).FindSubmatch(text)
		if found == nil {
			return fmt.Errorf("the controller says: %s", text)
		}
		c.server = string(found[1])
		return nil
	})
	return c
}

func (c loneController) try(args ...string) (string, error) {
	out, err := exec.Command(c.program, append(args, "--server", c.server)...).CombinedOutput()
	return string(out), err
}

func (c loneController) run(args ...string) string {
	c.t.Helper()
	started := time.Now()
	out := labtest.Run(c.t, c.program, append(args, "--server", c.server)...)
	c.t.Logf("%s took %.1f s", args[0], time.Since(started).Seconds())
	return out
}

// expectStatus waits until the JSON of "parley status" matches a pattern.
func (c loneController) expectStatus(pattern string) {
	c.t.Helper()
	labtest.Eventually(c.t, func() error {
		if out, _ := c.try("status", "-o", "json"); !regexp.MustCompile("(?s)" + pattern).MatchString(out) {
			return fmt.Errorf("the status does not match %q:\n%s", pattern, out)
		}
		return nil
	})
}

// backup saves the documents into a new folder.
func (c loneController) backup() string {
	dir := filepath.Join(c.t.TempDir(), "saved")
	c.run("backup", dir)
	return dir
}

func readFolder(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	names, err := fs.Glob(os.DirFS(dir), "*")
	must(t, err)
	for _, name := range names {
		data, err := os.ReadFile(filepath.Join(dir, name))
		must(t, err)
		files[name] = string(data)
	}
	return files
}

// writeLargeSite writes 100,000 hosts in 250 documents, named as a backup names them.
func writeLargeSite(t *testing.T) (dir string) {
	const documents, racks, hosts = 250, 10, 40 // in the site, a document and a rack
	dir = t.TempDir()
	size := 0
	for d := range documents {
		var text strings.Builder
		fmt.Fprintf(&text, "kind: topology\nversion: 1\nname: row%d\nracks:\n", d)
		for r := d * racks; r < (d+1)*racks; r++ {
			fmt.Fprintf(&text, "  - name: rack%04d\n    rate: 100Gbit\n    hosts:\n", r)
			for h := range hosts {
				const format = "      - {name: host%02[1]d.rack%04[2]d.east.example.net, rate: 25Gbit, addresses: [10.%[3]d.%[4]d.%[1]d, \"fd00:%[2]x::%[1]x\"]}\n"
				fmt.Fprintf(&text, format, h+1, r, r/256, r%256)
			}
		}
		size += text.Len()
		must(t, os.WriteFile(filepath.Join(dir, fmt.Sprintf("topology.row%d.yaml", d)), []byte(text.String()), 0o644))
	}
	if size < 10e6 {
		t.Fatalf("the site has just %d bytes", size)
	}
	return dir
}

func TestDrillALargeSiteIsAppliedLostAndRecovered(t *testing.T) {
	etcd, site := etcdtest.New(t).Start(), writeLargeSite(t)
	expectSite := func(dir, when string) {
		t.Helper()
		if !maps.Equal(readFolder(t, dir), readFolder(t, site)) {
			t.Fatalf("the documents differ %s", when)
		}
	}
	c := startController(t, etcd)
	c.run("apply", "-f", site)
	saved := c.backup()
	expectSite(saved, "in the backup")

	etcd.Empty()
	etcd.Start()
	labtest.Eventually(t, func() error { // with no client to prompt the controller
		if count := strings.Count(etcd.Ctl("get", "--prefix", "--keys-only", "/parley/v1/topologies/"), "/row"); count != 250 {
			return fmt.Errorf("etcd has %d documents", count)
		}
		return nil
	})
	expectSite(c.backup(), "after the recovery")
	if history := c.run("history"); !regexp.MustCompile(`(?s)recovery.*apply`).MatchString(history) {
		t.Errorf("the history is:\n%s", history)
	}

	c.stop()
	etcd.Empty()
	c = startController(t, etcd.Start())
	c.run("apply", "-f", saved)
	expectSite(c.backup(), "after the restore")
}

func TestAFullEtcdIsReportedWithItsRemedy(t *testing.T) {
	etcd := etcdtest.New(t, "--quota-backend-bytes", "3000000").Start()
	c := startController(t, etcd)
	file := filepath.Join(t.TempDir(), "site.yaml")
	apply := func(padding int) (string, error) {
		must(t, os.WriteFile(file, []byte("#"+strings.Repeat("x", padding)+"\n"+uplink), 0o644))
		return c.try("apply", "-f", file)
	}
	padding := 200_000
	labtest.Eventually(t, func() error {
		padding++
		if out, _ := apply(padding); !strings.Contains(out, "etcdctl alarm disarm") {
			return fmt.Errorf("apply says: %s", out)
		}
		return nil
	})
	const warning = `etcd_full.*NOSPACE.*defrag.*alarm disarm`
	c.expectStatus(warning)
	c.stop()
	c = startController(t, etcd)
	c.expectStatus(warning)

	revision := regexp.MustCompile(`"revision":(\d+)`).FindStringSubmatch(etcd.Ctl("endpoint", "status", "-w", "json"))[1]
	etcd.Ctl("compact", "--physical", revision)
	etcd.Ctl("defrag")
	etcd.Ctl("alarm", "disarm")
	c.expectStatus(`no_switch`) // it has taken its racks
	if out := c.run("status", "-o", "json"); strings.Contains(out, "etcd_") {
		t.Errorf("the status is:\n%s", out)
	}
}

func TestAControllerLogsInToASharedEtcd(t *testing.T) {
	etcd := etcdtest.New(t, "--bcrypt-cost", "4").Start()
	etcd.RequirePasswords("east", "open sesame", "/east/parley/v1/")
	flags := func(password string) []string {
		file := filepath.Join(t.TempDir(), "password")
		must(t, os.WriteFile(file, []byte(password), 0o600))
		return []string{"--etcd-prefix", "/east", "--etcd-user", "east", "--etcd-password-file", file}
	}
	startController(t, etcd, flags("wrong\n")...).expectStatus(`no_etcd.*invalid user ID or password`)

	etcd.Stop()
	c := startController(t, etcd, flags("\ufeffopen sesame\r\n")...)
	etcd.Start()
	c.expectStatus(`"name": "c".*"warnings": \[\]`)
	c.run("apply", "-f", "../examples/site.yaml")
	if keys := etcd.Ctl("--user", "east:open sesame", "get", "--prefix", "--keys-only", "/east/parley/v1/topologies/"); keys == "" {
		t.Error("no topology is under the prefix")
	}
}
