// Package daemon runs programs that outlive the process that starts them, and
// records them in a folder so that a later process can end exactly those.
//
// A record holds a process's id and its start time. The kernel reuses ids, so
// the time keeps a stale record from ending an unrelated process. Nothing
// restarts a daemon that dies: [Dir.Check] reports it, with the end of its log.
package daemon

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

const (
	// stopTimeout is how long processes get to end after each signal.
	stopTimeout = 5 * time.Second
	// stopPollInterval is short, since most processes end at once.
	stopPollInterval = 5 * time.Millisecond
	// quotedLogLines is enough of a log's end to show why a daemon has ended.
	quotedLogLines = 5
)

// Dir holds a record and a log for each daemon.
type Dir string

func (d Dir) record(name string) string { return filepath.Join(string(d), name+".process") }
func (d Dir) log(name string) string    { return filepath.Join(string(d), name+".log") }

// Start runs a command in a session of its own.
func (d Dir) Start(name string, cmd *exec.Cmd) error {
	if d.Find(name).Alive() {
		return fmt.Errorf("%s is running already", name)
	}
	log, err := os.OpenFile(d.log(name), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return err
	}
	p := identify(cmd.Process.Pid)
	go func() { _ = cmd.Wait() }() // so that it leaves no zombie
	if err := os.WriteFile(d.record(name), fmt.Appendln(nil, p.PID, p.started), 0o644); err != nil {
		return errors.Join(err, cmd.Process.Kill())
	}
	return nil
}

// Find returns a recorded daemon. If there is none, the result is not Alive.
func (d Dir) Find(name string) (p Process) {
	text, _ := os.ReadFile(d.record(name))
	_, _ = fmt.Sscan(string(text), &p.PID, &p.started)
	return p
}

func (d Dir) names() (names []string) {
	records, _ := filepath.Glob(d.record("*"))
	for _, record := range records {
		names = append(names, strings.TrimSuffix(filepath.Base(record), ".process"))
	}
	return names
}

// All returns the recorded daemons.
func (d Dir) All() (all []Process) {
	for _, name := range d.names() {
		all = append(all, d.Find(name))
	}
	return all
}

// Check returns an error if a daemon has ended by itself. The error quotes the end of its log.
func (d Dir) Check() error {
	for _, name := range d.names() {
		if !d.Find(name).Alive() {
			log, _ := os.ReadFile(d.log(name))
			lines := strings.Split(strings.TrimSpace(string(log)), "\n")
			last := lines[max(0, len(lines)-quotedLogLines):]
			return fmt.Errorf("%s has ended:\n%s", name, strings.Join(last, "\n"))
		}
	}
	return nil
}

// Stop ends a daemon with a signal, and forgets it.
func (d Dir) Stop(name string, signal syscall.Signal) error {
	return errors.Join(End(signal, d.Find(name)), os.Remove(d.record(name)))
}

// End signals processes and waits for them. Those that take too long are killed.
func End(signal syscall.Signal, processes ...Process) error {
	for _, signal := range []syscall.Signal{signal, syscall.SIGKILL} {
		for _, p := range processes {
			p.Signal(signal)
		}
		processes = awaitEnd(processes)
	}
	if len(processes) > 0 {
		return fmt.Errorf("process %d does not end", processes[0].PID)
	}
	return nil
}

// awaitEnd waits for each process in turn, for stopTimeout in all. It returns those that it has not seen end.
func awaitEnd(processes []Process) []Process {
	deadline := time.Now().Add(stopTimeout)
	for len(processes) > 0 && time.Now().Before(deadline) {
		if processes[0].Alive() {
			time.Sleep(stopPollInterval)
		} else {
			processes = processes[1:]
		}
	}
	return processes
}
