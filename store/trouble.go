package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"
)

// An activity is something that a Store does in the background, where no caller takes its errors.
type activity int

const (
	keepingLease activity = iota
	watching
	finishing
	restoringHosts
	activityCount
)

func (a activity) String() string {
	return [activityCount]string{
		keepingLease:   "keep this controller's lease in etcd",
		watching:       "watch etcd",
		finishing:      "finish a large write in etcd",
		restoringHosts: "give etcd back the hosts that have joined",
	}[a]
}

// troubleAfter is how long an activity must fail to be in State.Trouble. An election in etcd takes less.
const troubleAfter = leaseFor

// troubles logs the failures of activities, and remembers which activities are still failing.
type troubles struct {
	log *slog.Logger

	lock    sync.Mutex
	failing [activityCount]failure
}

type failure struct {
	err   error     // of the last attempt; nil if that succeeded
	since time.Time // when the attempts began to fail
}

// note takes the outcome of an attempt. It logs an error unless that repeats the last one.
func (t *troubles) note(a activity, err error) {
	if errors.Is(err, context.Canceled) {
		return // the caller has stopped, which says nothing about etcd
	}
	t.lock.Lock()
	defer t.lock.Unlock()
	f := &t.failing[a]
	if err != nil && !isSameError(err, f.err) {
		t.log.Warn("cannot "+a.String(), "error", err)
	}
	if f.err == nil {
		f.since = time.Now()
	}
	f.err = err
}

// lasting returns the failure of the first activity that has kept failing, or nil.
func (t *troubles) lasting() error {
	t.lock.Lock()
	defer t.lock.Unlock()
	for a, f := range t.failing {
		if f.err != nil && time.Since(f.since) >= troubleAfter {
			return fmt.Errorf("cannot %v: %w", activity(a), f.err)
		}
	}
	return nil
}

func isSameError(a, b error) bool { return fmt.Sprint(a) == fmt.Sprint(b) }
