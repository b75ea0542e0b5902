package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"

	"github.com/parley-sdn/parley/lab/internal/daemon"
)

// A location is a lab's name and folder. Its namespaces and processes can all be
// found from these, so a process can remove a lab that another one built.
type location struct{ name, dir string }

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,31}$`)

// locate returns the location for a name, whether or not that lab exists.
func locate(name string) (location, error) {
	name = cmp.Or(name, DefaultName)
	if !namePattern.MatchString(name) {
		return location{}, fmt.Errorf("%q is not a name for a lab: use up to 32 letters, digits, '-' and '_'", name)
	}
	return location{name, filepath.Join(stateRoot, name)}, nil
}

// The files in a lab's folder that other processes read.
const (
	detachedFile = "detached" // exists if the lab is to outlive the process that built it
	switchesFile = "switches" // lists the switches' names
)

// path returns the path of a file in the lab's folder.
func (loc location) path(name string) string { return filepath.Join(loc.dir, name) }

func (loc location) daemons() daemon.Dir { return daemon.Dir(loc.dir) }

func (loc location) exists() bool { return exists(loc.dir) || len(loc.namespaces()) > 0 }

func (loc location) isDetached() bool { return exists(loc.path(detachedFile)) }

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// lockName keeps other processes from building or removing this lab, until the result is closed.
// The lock is an abstract Unix socket, which the kernel frees however its owner ends.
func (loc location) lockName() (io.Closer, error) {
	lock, err := net.Listen("unix", "@"+loc.dir)
	if err != nil {
		return nil, fmt.Errorf("another process is using the lab %q", loc.name)
	}
	return lock, nil
}

// removeAbandoned removes the labs whose owners have died.
func removeAbandoned() (err error) {
	entries, _ := os.ReadDir(stateRoot)
	for _, entry := range entries {
		loc, badName := locate(entry.Name())
		if badName != nil || loc.isDetached() || checkMachine(false) != nil {
			continue
		}
		lock, inUse := loc.lockName()
		if inUse != nil {
			continue
		}
		if !loc.isDetached() { // its owner may have detached it since the check above
			err = errors.Join(err, loc.remove(context.Background()))
		}
		_ = lock.Close()
	}
	return err
}
