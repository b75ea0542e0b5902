package e2e

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/lab"
	"github.com/parley-sdn/parley/policy"
)

// A writer applies two documents at a time, which say the same version. Half of its versions ask for so much that only two writers fit.
type writer struct {
	name     string
	version  int
	possible []int // the last that was acknowledged, and those since whose fate is unknown

	acknowledged, refused, unknown int
}

func (w *writer) write(t testing.TB, client api.Client, random *rand.Rand) (alive bool) {
	w.version++
	const format = "{kind: policy, version: 1, name: %s%s, description: v%d, services: [{name: %[1]s%[2]s, hosts: h21, machine: {tx: {min: %[4]dMbit}}}]}\n---\n"
	guarantee := 40 * random.IntN(2)
	text := fmt.Sprintf(format, w.name, "-a", w.version, guarantee) + fmt.Sprintf(format, w.name, "-b", w.version, guarantee)
	_, err := client.Apply(t.Context(), api.Write{}, document.File{Name: w.name, Data: []byte(text)})
	switch refusal, _ := errors.AsType[*api.Error](err); {
	case err == nil:
		w.possible, w.acknowledged = []int{w.version}, w.acknowledged+1
	case refusal != nil && refusal.Status == http.StatusUnprocessableEntity:
		w.refused++
	default:
		w.possible, w.unknown = append(w.possible, w.version), w.unknown+1
		return false
	}
	return true
}

// applyRounds has four writers race while fault kills and restarts something, and checks what is stored after each round.
func applyRounds(t testing.TB, client func(writer int) api.Client, fault func(round int)) {
	rounds := 12
	if *strict {
		rounds = 100
	}
	var writers []*writer
	for i := range 4 {
		writers = append(writers, &writer{name: fmt.Sprint("w", i), possible: []int{0}})
	}
	for round := range rounds {
		var racing sync.WaitGroup
		random := rand.New(rand.NewPCG(uint64(round), 0))
		pause := time.Duration(random.IntN(200)) * time.Millisecond
		for i, w := range writers {
			racing.Go(func() {
				for n, own := 0, rand.New(rand.NewPCG(uint64(round), uint64(i+1))); n < 2 && w.write(t, client(i), own); {
					n++
				}
			})
		}
		time.Sleep(pause)
		fault(round)
		racing.Wait()
		for i := range 2 {
			labtest.Eventually(t, func() error { return checkStored(t, client(i), writers) })
		}
	}
	var all writer
	for _, w := range writers {
		all.acknowledged, all.refused, all.unknown = all.acknowledged+w.acknowledged, all.refused+w.refused, all.unknown+w.unknown
	}
	t.Logf("%d writes were acknowledged, %d refused, and %d cut short", all.acknowledged, all.refused, all.unknown)
	if all.acknowledged == 0 || all.unknown == 0 {
		t.Error("that proves nothing")
	}
}

// checkStored returns an error if there is no answer, and fails the test if it is a wrong one.
func checkStored(t testing.TB, client api.Client, writers []*writer) error {
	stored, err := client.Documents(t.Context(), document.Policy, api.Filter{})
	if err != nil {
		return err
	}
	files, versions := []document.File{{Data: []byte(uplink)}}, map[string]int{}
	for _, d := range stored.Documents {
		files = append(files, document.File{Name: d.Name, Data: []byte(d.Text)})
		if found := regexp.MustCompile(`description: v(\d+)`).FindStringSubmatch(d.Text); found != nil {
			versions[d.Name], _ = strconv.Atoi(found[1])
		}
	}
	if _, _, err := policy.Check(files...); err != nil {
		t.Fatalf("the stored set is overbooked: %v", err)
	}
	for _, w := range writers {
		if a, b := versions[w.name+"-a"], versions[w.name+"-b"]; a != b || !slices.Contains(w.possible, a) {
			t.Fatalf("%s has the versions %d and %d, and may have %v", w.name, a, b, w.possible)
		}
	}
	return nil
}

func TestDrillTheEmbeddedEtcdLosesNothing(t *testing.T) {
	r := up(t, uplink, floor60)
	tcp, udp, client := r.send(oneTCP), r.send(flood), r.Client()
	applyRounds(t, func(int) api.Client { return client }, func(int) {
		must(t, r.StopController(syscall.SIGKILL))
		must(t, r.StartController(t.Context()))
	})
	r.expect(want{tcp: 60 * mbit, udp: 30 * mbit})
}

// The switches have seen a later epoch than the new etcd has.
func TestDrillABackupRestoresASiteOnANewEtcd(t *testing.T) {
	r, saved := up(t, uplink, weighted, "h12"), filepath.Join(t.TempDir(), "saved")
	for i := range 20 {
		r.apply(floor60 + fmt.Sprintf(", {name: s%d}", i))
	}
	labtest.Run(t, binary(t), "backup", saved, "--server", r.Client().Server)
	r.apply(weighted)
	must(t, r.StopController(syscall.SIGKILL))
	must(t, os.RemoveAll(filepath.Join(r.Dir(), "data")))
	must(t, r.StartController(t.Context()))
	labtest.Run(t, binary(t), "apply", "-f", saved, "--server", r.Client().Server)
	r.expectWarnings("no_agent host h12")
	r.expect(want{r.send(oneTCP): 60 * mbit, r.send(flood): 30 * mbit})
}

var soak = flag.Duration("soak", 15*time.Second, "the length of TestDrillChurnLeaksNothing")

func TestDrillChurnLeaksNothing(t *testing.T) {
	r, random := up(t, uplink, floor60, "h12"), rand.New(rand.NewPCG(1, 1))
	shares := want{r.send(oneTCP): 60 * mbit, r.send(flood): 30 * mbit}
	fickle, changes := r.open(traffic.Flow{From: "h11", To: "h21", Port: 5300, UDP: 20 * mbit}), 0
	churn := func(length time.Duration) {
		for end := time.Now().Add(length); time.Now().Before(end); time.Sleep(200 * time.Millisecond) {
			list := floor60
			for i := range random.IntN(6) {
				list += fmt.Sprintf(", {name: s%d-%d, match: {port: %d}, rack: {max: %dMbit}, services: [{name: x, match: {dscp: %d}}]}", changes, i, 5300+i, 1+random.IntN(15), random.IntN(2))
			}
			r.apply(list)
			must(t, fickle.Send(random.IntN(4) > 0))
			changes++
		}
		r.stop(fickle)
		r.apply(floor60)
		r.expect(shares)
	}
	// census returns how many there are of each thing, and by how much that may differ.
	census := func() map[string][2]float64 {
		count := func(host, command string) [2]float64 {
			return [2]float64{float64(strings.Count(r.run(host, command), "\n"))}
		}
		found := map[string][2]float64{
			"flows":   count(lab.Switches, "for s in tor1 tor2; do ovs-ofctl -O OpenFlow13 dump-flows --no-stats $s | grep -v hard_timeout; done"),
			"meters":  {count(lab.Switches, "for s in tor1 tor2; do ovs-ofctl -O OpenFlow13 dump-meters $s | grep meter=; done")[0], 2},
			"classes": {count("h11", "tc class show dev "+detourDevice("tx"))[0], 6},
		}
		for who, text := range map[string]string{
			"controller": labtest.Run(t, "curl", "-sS", "--noproxy", "*", r.Client().Server+"/metrics"),
			"agent":      r.run("h11", "curl -sS --noproxy '*' 127.0.0.1:7681/metrics"),
		} {
			for name, slack := range map[string]float64{"go_goroutines": 8, "process_open_fds": 4, "go_memstats_next_gc_bytes": 12e6} {
				found[who+" "+name] = [2]float64{scrape(t, text)[name], slack}
			}
		}
		return found
	}
	churn(*soak / 5)
	before := census()
	churn(*soak * 4 / 5)
	var after map[string][2]float64
	labtest.Eventually(t, func() (err error) {
		after = census()
		for name, was := range before {
			if after[name][0] > was[0]+was[1] {
				err = errors.Join(err, fmt.Errorf("%s went from %v to %v", name, was[0], after[name][0]))
			}
		}
		return err
	})
	for name, was := range before {
		t.Logf("%s: %v, and %v after %d changes", name, was[0], after[name][0], changes)
	}
}
