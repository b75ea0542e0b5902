package workloads

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/fsnotify/fsnotify"
	"golang.org/x/sys/unix"
)

// A cgroupTree knows the cgroups of the machine. It is not safe for concurrent use.
type cgroupTree struct {
	root    string
	watcher *fsnotify.Watcher
	ids     map[string]uint64  // of those that exist, by path
	all     map[uint64]*cgroup // with those that were removed of late
}

type cgroup struct {
	path string
	// trustedPath is the start of path whose names root has chosen. A user may give any names to the cgroups under one of its own.
	trustedPath string
	removed     time.Time // zero while it exists
	isTold      bool      // the Sink has taken it
}

func newCgroupTree(root string) (*cgroupTree, error) {
	watcher, err := fsnotify.NewWatcher()
	if err != nil {
		return nil, fmt.Errorf("cgroups cannot be watched; raise fs.inotify.max_user_instances: %w", err)
	}
	return &cgroupTree{root: root, watcher: watcher, ids: map[string]uint64{}, all: map[uint64]*cgroup{}}, nil
}

func (t *cgroupTree) pathOf(folder string) string {
	return "/" + strings.TrimPrefix(strings.TrimPrefix(folder, t.root), "/")
}

// scan watches a folder and all below it, and calls found for each cgroup that is new.
func (t *cgroupTree) scan(folder string, found func(id uint64)) (problem error) {
	_ = filepath.WalkDir(folder, func(folder string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			err = t.add(folder, found)
		}
		if errors.Is(err, unix.ENOSPC) {
			err = fmt.Errorf("new cgroups under %s are noticed late; raise fs.inotify.max_user_watches", t.pathOf(folder))
		}
		// One that is gone has no traffic, and one that is private or too deep counts as its parent.
		isHarmless := errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.ENAMETOOLONG)
		if problem == nil && !isHarmless {
			problem = err
		}
		return nil
	})
	return problem
}

func (t *cgroupTree) add(folder string, found func(id uint64)) error {
	info, err := os.Stat(folder)
	if err != nil {
		return err
	}
	id := info.Sys().(*syscall.Stat_t).Ino // the kernel uses a cgroup's id as its inode number
	if t.all[id] == nil {
		t.remove(folder) // an earlier one of the same name
		t.ids[t.pathOf(folder)] = id
		t.all[id] = &cgroup{path: t.pathOf(folder), trustedPath: t.trustedPathOf(folder)}
		found(id)
	}
	return t.watcher.Add(folder)
}

// trustedPathOf returns the path of a new cgroup, up to the first one that is delegated to another user.
func (t *cgroupTree) trustedPathOf(folder string) string {
	parent := t.all[t.ids[t.pathOf(filepath.Dir(folder))]]
	if folder == t.root || parent == nil {
		return t.pathOf(folder)
	}
	if parent.trustedPath != parent.path || userOf(filepath.Dir(folder)) != userOf(t.root) {
		return parent.trustedPath
	}
	return t.pathOf(folder)
}

func userOf(folder string) uint32 {
	var info unix.Stat_t
	_ = unix.Stat(folder, &info) // one that has gone has no traffic
	return info.Uid
}

// remove notes that the cgroup which was in a folder is gone, unless it is still there.
func (t *cgroupTree) remove(folder string) {
	id, isKnown := t.ids[t.pathOf(folder)]
	info, err := os.Stat(folder)
	if !isKnown || err == nil && info.Sys().(*syscall.Stat_t).Ino == id {
		return
	}
	t.all[id].removed = time.Now()
	delete(t.ids, t.pathOf(folder))
	_ = t.watcher.Remove(folder) // the kernel tells of no removal to a cgroup's own watch
}

// rescan makes up for events that were lost.
func (t *cgroupTree) rescan(found func(id uint64)) error {
	for path := range t.ids {
		t.remove(filepath.Join(t.root, path))
	}
	return t.scan(t.root, found)
}
