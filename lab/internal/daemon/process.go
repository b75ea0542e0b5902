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

// identify reads a process's start time. It leaves that empty if the process does not exist, or has ended.
func identify(pid int) Process {
	// These are positions in /proc/PID/stat, counted from after the name, which may hold spaces and brackets.
	const state, threads, startTime = 0, 17, 19
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	afterName := strings.LastIndexByte(string(stat), ')') + 1
	fields := strings.Fields(string(stat[afterName:]))
	if len(fields) <= startTime {
		return Process{PID: pid}
	}
	// A zombie has ended only if it has no other threads, which would still hold its sockets.
	if fields[state] == "Z" && fields[threads] == "1" {
		return Process{PID: pid}
	}
	return Process{PID: pid, started: fields[startTime]}
}

// Alive reports whether the process still runs.
func (p Process) Alive() bool { return p.started != "" && identify(p.PID) == p }

// Signal does nothing to a process that has ended.
func (p Process) Signal(signal syscall.Signal) {
	// The handle is taken before the check, so it cannot belong to a later process with the same id.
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
		if err != nil || pid == os.Getpid() {
			continue
		}
		if slices.ContainsFunc(namespaces, func(ns os.FileInfo) bool { return os.SameFile(ns, info) }) {
			found = append(found, p)
		}
	}
	return found
}
