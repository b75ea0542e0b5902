package daemon

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// Process is known by its id and its start time, since ids are reused.
type Process struct {
	PID     int
	started string
}

// identify returns a Process with no start time if there is none, or it has ended.
func identify(pid int) Process {
	const state, threads, startTime = 0, 17, 19 // counted after the name
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	// The first thread can be a zombie while the others still hold the sockets.
	if len(fields) <= startTime || fields[state] == "Z" && fields[threads] == "1" {
		return Process{PID: pid}
	}
	return Process{pid, fields[startTime]}
}

// Alive reports whether the process still runs.
func (p Process) Alive() bool { return p.started != "" && identify(p.PID) == p }

// Signal does nothing to a process that has ended.
func (p Process) Signal(signal syscall.Signal) {
	// The handle is taken before the check, so it cannot be a successor's.
	if handle, err := os.FindProcess(p.PID); err == nil {
		if p.Alive() {
			_ = handle.Signal(signal)
		}
		_ = handle.Release()
	}
}

// Inside returns the other processes in the network namespaces at the given paths.
func Inside(paths []string) (found []Process) {
	var namespaces []os.FileInfo
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil {
			namespaces = append(namespaces, info)
		}
	}
	links, _ := filepath.Glob("/proc/[0-9]*/ns/net")
	for _, link := range links {
		var pid int
		_, _ = fmt.Sscanf(link, "/proc/%d/", &pid)
		p := identify(pid)
		info, err := os.Stat(link)
		if err == nil && pid != os.Getpid() && slices.ContainsFunc(namespaces, func(ns os.FileInfo) bool { return os.SameFile(ns, info) }) {
			found = append(found, p)
		}
	}
	return found
}
