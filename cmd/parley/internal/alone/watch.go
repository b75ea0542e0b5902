package alone

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/hostagent"
	"github.com/parley-sdn/parley/internal/report/warning"
	"github.com/parley-sdn/parley/store"
	"github.com/parley-sdn/parley/topology"
)

const (
	// readEvery is also how long the files must stay the same before a change counts.
	readEvery = 250 * time.Millisecond
	lookEvery = time.Second
	// A poll waits this many times as long as the last one took, so that thousands of
	// files or devices cost about a hundredth of a core. A stall must not stop it for long.
	restFactor, longestRest = 100, 5 * time.Second
)

// A watcher follows the files, the machine and the clock. Only latest is for other goroutines.
type watcher struct {
	log    *slog.Logger
	agent  hostagent.Config
	reader *reader

	last, settled reading       // of the last poll, and the last on which two polls agreed
	pause         time.Duration // until the next poll
	machine       topology.Machine
	device        string // empty until the machine is known
	deviceErr     error  // why it is not
	nextLook      time.Time

	state   state
	notices []api.Warning // of the policy in force; they have been logged
	latest  atomic.Pointer[store.State]
}

func newWatcher(c Config) *watcher {
	return &watcher{log: c.Agent.Log, agent: c.Agent, reader: newReader(c.Paths, c.Stdin), pause: readEvery}
}

// start takes the files as they are, and returns why they cannot be enforced.
func (w *watcher) start() error {
	now := time.Now()
	w.last = w.reader.read()
	w.settled = w.last
	w.look(now)
	w.decide(now)
	return w.state.rejected
}

// watch reports the first state and each change, until ctx ends. It comes after start.
func (w *watcher) watch(ctx context.Context, report func(store.State)) {
	w.logChanges(state{})
	report(*w.latest.Load())
	for {
		select {
		case <-time.After(w.pause):
		case <-ctx.Done():
			return
		}
		if w.poll(time.Now()) {
			report(*w.latest.Load())
		}
	}
}

// poll takes in what has changed, and reports whether anything has.
func (w *watcher) poll(now time.Time) bool {
	hasNewFiles := w.read()
	hasNewMachine := w.look(now)
	if !hasNewFiles && !hasNewMachine && !w.state.hasExpired(now) {
		return false
	}
	before := w.state
	w.decide(now)
	w.logChanges(before)
	return true
}

// rest returns the pause after a poll that began at some time.
func rest(began time.Time, least time.Duration) time.Duration {
	return min(max(restFactor*time.Since(began), least), longestRest)
}

// read polls the files, and reports whether they have settled on something new.
func (w *watcher) read() bool {
	before, began := w.last, time.Now()
	w.last = w.reader.read()
	w.pause = rest(began, readEvery)
	if !w.last.equal(before) || w.last.equal(w.settled) {
		return false
	}
	w.settled = w.last
	return true
}

// look polls the machine if that is due, and reports whether it has changed. While the device is
// gone or its link is down, what was last known holds; the agent reports such trouble itself.
func (w *watcher) look(now time.Time) bool {
	if now.Before(w.nextLook) {
		return false
	}
	began := time.Now()
	device, m, err := w.agent.Machine()
	w.nextLook = now.Add(rest(began, lookEvery))
	if err != nil {
		isNews := w.device == "" && fmt.Sprint(w.deviceErr) != err.Error()
		w.deviceErr = err
		return isNews
	}
	if m.Rate == 0 {
		m.Rate = w.machine.Rate
	}
	hasChanged := w.device == "" || !isSameMachine(m, w.machine)
	w.device = device
	w.machine = m
	w.agent.Interface = device // like the agent, it stays there if the default route moves
	return hasChanged
}

func (w *watcher) decide(now time.Time) {
	if w.device == "" {
		w.state.rejected = w.deviceErr
	} else {
		w.state = w.state.next(now, w.settled, w.machine)
	}
	latest := &store.State{Policy: w.state.policy, Revision: w.state.revision}
	switch {
	case w.state.rejected == nil:
	case w.state.policy == nil:
		latest.Rejected = fmt.Errorf("they cannot be put in force:\n%w", w.state.rejected)
	default:
		latest.Rejected = fmt.Errorf("they are not in force, and the last good version stays:\n%w", w.state.rejected)
	}
	w.latest.Store(latest)
}

// logChanges logs each problem and each notice once.
func (w *watcher) logChanges(before state) {
	s := w.state
	switch {
	case s.rejected == nil || fmt.Sprint(before.rejected) == s.rejected.Error():
	case s.policy == nil:
		w.log.Error("cannot start; will keep trying", "error", s.rejected)
	default:
		w.log.Error("the files are refused; the last good version stays in force", "error", s.rejected)
	}
	if s.policy == before.policy {
		return
	}
	host := s.policy.Topology.Host(s.machine.Name)
	w.log.Info("documents in force", "revision", s.revision, "services", len(s.policy.OnHost(host).Services), "rate", host.Rates().String())
	notices := warning.Of(s.policy)
	for _, notice := range notices {
		if !slices.Contains(w.notices, notice) {
			w.log.Warn(notice.Cause, "at", notice.Subject)
		}
	}
	w.notices = notices
}

// logStop tells what stays. It comes after watch has returned.
func (w *watcher) logStop() {
	if w.state.policy == nil {
		return
	}
	undo := "parley agent --clean --interface " + w.device
	if w.agent.ExactInterface {
		undo += " --exact-interface"
	}
	w.log.Info("stopped; the static policy, with its caps, stays on the interface until it is removed or the machine restarts", "to_remove", undo)
}
