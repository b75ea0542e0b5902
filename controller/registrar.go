package controller

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/parley-sdn/parley/internal/loop/joining"
	"github.com/parley-sdn/parley/store"
)

// Each write of hosts makes every controller resolve the policy anew, and every agent get an update.
// So a pause follows it, in which further changes gather. The pause grows with that work.
const (
	leastSavePause   = 200 * time.Millisecond
	savePausePerHost = 100 * time.Microsecond
)

// The registrar writes the records of joining hosts to etcd, many at a time, so that neither agents nor rounds wait for etcd.
// It does not repeat a write that fails: the agents' next reports ask for it again.
type registrar struct {
	store *store.Store
	log   *slog.Logger
	due   signal

	mu      sync.Mutex
	waiting map[string]*joining.Record // the newest of each host; nil removes it
	hosts   int                        // how many have joined
}

func newRegistrar(s *store.Store, log *slog.Logger) *registrar {
	return &registrar{store: s, log: log, due: newSignal(), waiting: map[string]*joining.Record{}}
}

// save asks for a write, at a site to which so many hosts have joined. It never blocks.
func (r *registrar) save(name string, record *joining.Record, hosts int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.waiting[name] = record
	r.hosts = hosts
	r.due.raise()
}

func (r *registrar) take() (records map[string]*joining.Record, pause time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	records = r.waiting
	r.waiting = map[string]*joining.Record{}
	return records, max(leastSavePause, time.Duration(r.hosts)*savePausePerHost)
}

func (r *registrar) run(ctx context.Context) {
	errorLog := rate.Sometimes{Interval: time.Minute}
	for {
		select {
		case <-r.due:
		case <-ctx.Done():
			return
		}
		records, pause := r.take()
		if _, err := r.store.SaveHosts(ctx, records); err != nil && ctx.Err() == nil {
			errorLog.Do(func() { r.log.Warn("cannot store the hosts that join or change; they wait", "error", err) })
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}
