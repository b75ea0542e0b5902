package alone

import (
	"bytes"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/hostagent"
	"github.com/parley-sdn/parley/units"
)

func policyWith(service string) string {
	return fmt.Sprintf("{kind: policy, version: 1, name: %s, services: [{name: %[1]s, match: {port: %d}}]}", service, service[0])
}

// A rig is a watcher that the test polls by hand, in a folder of its own. It only reads the machine.
type rig struct {
	*testing.T
	watcher *watcher
	log     bytes.Buffer
}

// newRig runs a script, and then starts a watcher. Its standard input has the service "piped".
func newRig(t *testing.T, script string, paths ...string) *rig {
	t.Chdir(t.TempDir())
	r := &rig{T: t}
	r.run(script)
	agent := hostagent.Config{Host: "web", Interface: "lo", Rate: units.Gbit, Log: slog.New(slog.NewTextHandler(&r.log, nil))}
	r.watcher = newWatcher(Config{Agent: agent, Paths: paths, Stdin: strings.NewReader(policyWith("piped"))})
	_ = r.watcher.start() // expect sees the error
	r.watcher.logChanges(state{})
	return r
}

// run runs a script in which $a and $b are policies with one service of that name.
func (r *rig) run(script string) {
	r.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Env = append(os.Environ(), "a="+policyWith("a"), "b="+policyWith("b"))
	if out, err := cmd.CombinedOutput(); err != nil {
		r.Fatalf("%s: %v\n%s", script, err, out)
	}
}

func (r *rig) poll(times int) {
	for range times {
		r.watcher.poll(time.Now())
	}
}

// expect checks the services in force, and a part of the cause why the files are not.
func (r *rig) expect(services, cause string) {
	r.Helper()
	latest := r.watcher.latest.Load()
	if got := servicesOf(r.watcher.state); got != services {
		r.Errorf("the services are %q, want %q", got, services)
	}
	if isRejected := latest.Rejected != nil; isRejected != (cause != "") || !strings.Contains(fmt.Sprint(latest.Rejected), cause) {
		r.Errorf("the files are rejected for %v, want %q", latest.Rejected, cause)
	}
}

func servicesOf(s state) string {
	if s.policy == nil {
		return "none"
	}
	var paths []string
	for _, service := range s.policy.Services[:len(s.policy.Services)-1] { // the last is the default
		paths = append(paths, service.Path)
	}
	return strings.Join(paths, " ")
}

func TestEachWayToSaveIsFollowed(t *testing.T) {
	const file, folder = "echo $a >p.yaml", "mkdir d; echo $a >d/a.yaml"
	for name, tc := range map[string]struct {
		path, first string
		steps       []string // a poll comes after each
		want        string
	}{
		"rename over":        {"p.yaml", file, []string{"echo $b >new", "mv new p.yaml"}, "b"},
		"rename away":        {"p.yaml", file, []string{"mv p.yaml p.yaml~", "echo $b >p.yaml"}, "b"},
		"truncate and write": {"p.yaml", file, []string{": >p.yaml", "echo $b >>p.yaml"}, "b"},
		"write in parts":     {"p.yaml", file, []string{"echo $b >p.yaml", `printf -- '---\n%s' "$a" >>p.yaml`}, "a b"},
		"keep size and time": {"p.yaml", file, []string{"touch -r p.yaml time; echo $b >p.yaml; touch -r time p.yaml"}, "b"},
		"save on Windows":    {"p.yaml", file, []string{`printf '\357\273\277%s\r\n' "$b" >p.yaml`}, "b"},
		"swap a link":        {"p.yaml", "echo $a >1; ln -s 1 p.yaml", []string{"echo $b >2; ln -sf 2 p.yaml"}, "b"},
		"write behind link":  {"p.yaml", "mkdir x; echo $a >x/1; ln -s x/1 p.yaml", []string{"echo $b >x/1"}, "b"},
		"add a file":         {"d", folder, []string{"echo $b >d/b.json"}, "a b"},
		"remove a file":      {"d", folder + "; : >d/b.yml", []string{"echo $b >d/b.yml; rm d/a.yaml"}, "b"},
		"replace the folder": {"d", folder, []string{"rm -r d", "mkdir d; echo $b >d/b.yaml"}, "b"},
		"leave litter":       {"d", folder, []string{"cd d; echo $b >a.yaml; for f in .a.yaml.swp a.yaml~ a.yaml.dpkg-old 4913; do echo : >$f; done; ln -s gone .#a.yaml"}, "b"},
		"mount a ConfigMap": {
			"d", "mkdir -p d/..1; cd d; echo $a >..1/p.yaml; ln -s ..1 ..data; ln -s ..data/p.yaml .",
			[]string{"cd d; mkdir ..2; echo $b >..2/p.yaml; ln -s ..2 ..new; mv -T ..new ..data; rm -r ..1"}, "b",
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, tc.first, tc.path)
			for _, step := range tc.steps {
				r.run(step)
				r.poll(1)
				r.expect("a", "")
			}
			r.poll(3)
			r.expect(tc.want, "")
			if revision := r.watcher.state.revision; revision != 2 {
				t.Errorf("the revision is %d, want just one change", revision)
			}
		})
	}
}

func TestBadFilesChangeNothingAndAreLoggedOnce(t *testing.T) {
	for script, cause := range map[string]string{
		"echo '{kind: policy' >d/b.yaml":                                  "d/b.yaml:1: not valid YAML",
		"echo $b | sed 's/match/machine: {min: 2Gbit}, match/' >d/b.yaml": "the usable capacity is 900Mbit",
		"echo $a >d/b.yaml":                                               `already a policy named "a"`,
		": >d/b.yaml":                                                     "d/b.yaml has become empty",
		"rm d/b.yaml; ln -s gone d/b.yaml":                                "d/b.yaml: no such file",
		"rm d/*":                                                          "the folder has no .yaml",
		"head -c 100 /dev/zero >d/b.yaml":                                 "d/b.yaml",
		"echo $b | sed 's/version: 1/version: 1, expires: soon/' >d/b.yaml": "is not a time",
	} {
		t.Run(cause, func(t *testing.T) {
			const good = "mkdir -p d; rm -f d/*; echo $a >d/a.yaml; echo $b >d/b.yaml"
			r := newRig(t, good, "d")
			before := r.watcher.state.policy
			r.run(script)
			r.poll(5)
			r.expect("a b", cause)
			if r.watcher.state.policy != before || strings.Count(r.log.String(), "level=ERROR") != 1 {
				t.Errorf("the policy has changed, or the log is wrong:\n%s", &r.log)
			}
			r.run(good)
			r.poll(2)
			r.expect("a b", "")
		})
	}
}

func TestAFileThatComesLate(t *testing.T) {
	r := newRig(t, "", "p.yaml")
	r.poll(3)
	r.expect("none", "p.yaml: no such file")
	r.run("echo $a >p.yaml")
	r.poll(2)
	r.expect("a", "")
}

func TestStandardInputIsReadOnce(t *testing.T) {
	r := newRig(t, "echo $a >p.yaml", "-", "p.yaml")
	r.run("echo $b >p.yaml")
	r.poll(2)
	r.expect("b piped", "")
}

func TestAReservationExpiresEvenWhileTheFilesAreBad(t *testing.T) {
	r := newRig(t, "echo $a >a.yaml; echo $b | sed 's/version: 1/&, expires: 2999-01-01T00:00:00Z/' >b.yaml", ".")
	r.run("echo '{' >a.yaml")
	r.poll(2)
	r.expect("a b", "a.yaml:1")
	later := time.Date(2999, 1, 1, 0, 0, 0, 0, time.UTC)
	if !r.watcher.poll(later) || r.watcher.poll(later) {
		t.Error("the expiry is not just one change")
	}
	r.expect("a", "a.yaml:1")
	if !strings.Contains(r.log.String(), "policy/b expired") {
		t.Errorf("the log does not tell of it:\n%s", &r.log)
	}
}
