// Package daemon runs programs that outlive their starter, and records them in
// a folder so that a later process can end exactly those.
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
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return err
	}
	p := identify(cmd.Process.Pid)
	go func() { _ = cmd.Wait() }()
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

// Check returns the last words of a daemon that has ended by itself, if one has.
func (d Dir) Check() error {
	for _, name := range d.names() {
		if !d.Find(name).Alive() {
			log, _ := os.ReadFile(d.log(name))
			lines := strings.Split(strings.TrimSpace(string(log)), "\n")
			return fmt.Errorf("%s has ended:\n%s", name, strings.Join(lines[max(0, len(lines)-5):], "\n"))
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
		for deadline := time.Now().Add(5 * time.Second); len(processes) > 0 && time.Now().Before(deadline); {
			if processes[0].Alive() {
				time.Sleep(5 * time.Millisecond)
			} else {
				processes = processes[1:]
			}
		}
	}
	if len(processes) > 0 {
		return fmt.Errorf("process %d does not end", processes[0].PID)
	}
	return nil
}
