// Package cgroupfs finds the machine's cgroup v2 hierarchy, which may be mounted alone or beside those of v1.
package cgroupfs

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// Mount is where the whole hierarchy can be seen.
type Mount struct {
	Path string
	// Options hold for the machine, and each new mount replaces them. They are in the form that "mount -o" takes.
	Options string
}

// Find returns the first Mount that no other mount covers.
func Find() (Mount, error) {
	mounts, err := procfs.GetMounts()
	if err != nil {
		return Mount{}, fmt.Errorf("look for cgroup v2: %w", err)
	}
	err = errors.New(`cgroup v2 is not mounted where this process can see it; "ip netns exec" hides it, and "nsenter --net" does not`)
	for _, m := range mounts {
		if m.FSType != "cgroup2" || !isVisible(m.MountPoint) {
			continue
		}
		if isTop(m.MountPoint) {
			return Mount{m.MountPoint, strings.Join(slices.Sorted(maps.Keys(m.SuperOptions)), ",")}, nil
		}
		err = fmt.Errorf("%s shows only some of the machine's cgroups; a container needs --cgroupns=host", m.MountPoint)
	}
	return Mount{}, err
}

// isTop tells the machine's first cgroup, whose id is 1, from the top of a cgroup namespace.
func isTop(path string) bool {
	var info unix.Stat_t
	return unix.Stat(path, &info) == nil && info.Ino == 1
}

func isVisible(path string) bool {
	var info unix.Statfs_t
	return unix.Statfs(path, &info) == nil && info.Type == unix.CGROUP2_SUPER_MAGIC
}
