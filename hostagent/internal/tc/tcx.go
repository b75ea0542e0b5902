package tc

import (
	"errors"
	"fmt"
	"math"
	"os"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

// Parley's programs are attached directly, not through a link, so they stay when the agent
// ends and need no file to pin them. The next agent knows them by their names.

var attachTypes = [...]ebpf.AttachType{Egress: ebpf.AttachTCXEgress, Ingress: ebpf.AttachTCXIngress}

// canUseTCX reports whether the kernel has tcx, and this process may read the names of
// programs. Without CAP_SYS_ADMIN it could neither find nor replace those of an earlier agent.
func (d *Device) canUseTCX() bool {
	if _, err := d.tcxPrograms(Egress); err != nil {
		return false
	}
	const noProgram = math.MaxInt32
	_, err := ebpf.NewProgramFromID(noProgram)
	return errors.Is(err, os.ErrNotExist)
}

// tcxPrograms returns all that are at a hook, in the order in which they run.
func (d *Device) tcxPrograms(hook Hook) (ids []ebpf.ProgramID, err error) {
	result, err := link.QueryPrograms(link.QueryOptions{Target: d.link.Attrs().Index, Attach: attachTypes[hook]})
	if err != nil {
		return nil, err
	}
	for _, program := range result.Programs {
		ids = append(ids, program.ID)
	}
	return ids, nil
}

// openOwn returns nil unless a program is one of Parley's.
func (d *Device) openOwn(hook Hook, id ebpf.ProgramID) *ebpf.Program {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return nil
	}
	if info, err := program.Info(); err != nil || !slices.Contains(d.tag.programs[hook], info.Name) {
		_ = program.Close()
		return nil
	}
	return program
}

func (d *Device) ownInTCX(hook Hook) ebpf.ProgramID {
	ids, _ := d.tcxPrograms(hook)
	for _, id := range ids {
		if program := d.openOwn(hook, id); program != nil {
			_ = program.Close()
			return id
		}
	}
	return 0
}

func (d *Device) attachToTCX(hook Hook, program *ebpf.Program, id ebpf.ProgramID) error {
	ids, err := d.tcxPrograms(hook)
	if err != nil {
		return d.explainTCX("list the programs", err)
	}
	if slices.Index(ids, id) != 0 {
		if err := d.putFirst(hook, program, id, ids); err != nil {
			return d.explainTCX("attach a program", err)
		}
	}
	return d.removeOwn(hook, id)
}

// putFirst puts a program ahead of the others, which have ids.
func (d *Device) putFirst(hook Hook, program *ebpf.Program, id ebpf.ProgramID, ids []ebpf.ProgramID) error {
	options := link.RawAttachProgramOptions{Target: d.link.Attrs().Index, Program: program, Attach: attachTypes[hook]}
	if slices.Contains(ids, id) {
		// A program cannot be in the list twice. What passes in the microseconds until it is back is not shaped.
		if err := link.RawDetachProgram(link.RawDetachProgramOptions(options)); err != nil {
			return err
		}
	}
	options.Anchor = link.Head()
	if len(ids) > 0 {
		if earlier := d.openOwn(hook, ids[0]); earlier != nil {
			defer earlier.Close()
			options.Anchor = link.ReplaceProgram(earlier)
		}
	}
	return link.RawAttachProgram(options)
}

// removeOwn detaches Parley's programs from a hook, but for the one to keep.
func (d *Device) removeOwn(hook Hook, keep ebpf.ProgramID) error {
	ids, err := d.tcxPrograms(hook)
	if err != nil {
		return d.explainTCX("list the programs", err)
	}
	for _, id := range ids {
		if id == keep {
			continue
		}
		program := d.openOwn(hook, id)
		if program == nil {
			continue
		}
		err := link.RawDetachProgram(link.RawDetachProgramOptions{Target: d.link.Attrs().Index, Program: program, Attach: attachTypes[hook]})
		_ = program.Close()
		if err != nil {
			return d.explainTCX("detach a program", err)
		}
	}
	return nil
}

func (d *Device) detachFromTCX() error {
	return errors.Join(d.removeOwn(Egress, 0), d.removeOwn(Ingress, 0))
}

func (d *Device) explainTCX(action string, err error) error {
	return fmt.Errorf("%s in the tcx of %s: %w", action, d.name, err)
}
