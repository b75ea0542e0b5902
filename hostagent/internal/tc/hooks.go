package tc

import (
	"errors"

	"github.com/cilium/ebpf"
)

// Hook is where programs see the packets of one direction.
//
// Other tools attach their own programs there, and any of those may end the chain.
// So Parley's must run first. It uses tcx where the kernel has that (Linux 6.6), since
// tcx runs before clsact, and a filter on the clsact qdisc otherwise.
type Hook int

// The hooks.
const (
	Egress Hook = iota
	Ingress
)

var hooks = []Hook{Egress, Ingress}

// A tag is what tells Parley's programs and filters on a device from all others.
type tag struct {
	programs     [2][]string // their names, by hook
	filterName   string
	filterHandle uint32
}

var shapingTag = tag{
	programs:   [...][]string{Egress: {"parley_egress"}, Ingress: {"parley_ingress", "parley_return"}},
	filterName: "parley", filterHandle: major,
}

// UsesTCX reports whether the programs go into tcx, rather than on the clsact qdisc.
func (d *Device) UsesTCX() bool { return d.usesTCX }

// Attached returns Parley's program at a hook, from this run or an earlier one, or 0.
func (d *Device) Attached(hook Hook) ebpf.ProgramID {
	if d.usesTCX {
		if id := d.ownInTCX(hook); id != 0 {
			return id
		}
	}
	filters, _ := d.filters(hook)
	if filters.own == nil {
		return 0
	}
	return ebpf.ProgramID(filters.own.Id)
}

// Attach makes program Parley's one program at a hook, and puts it as early as it can go.
// An earlier program of Parley's that is in that place is replaced in one step.
func (d *Device) Attach(hook Hook, program *ebpf.Program) error {
	info, err := program.Info()
	if err != nil {
		return err
	}
	id, _ := info.ID() // every kernel that loads the programs gives it
	if d.usesTCX {
		err = d.attachToTCX(hook, program, id)
	} else {
		err = d.attachFilter(hook, program, id)
	}
	if err != nil {
		return err
	}
	d.attached[hook] = id
	return nil
}

// DropSpareFilters removes what an earlier agent put on the clsact qdisc, if this one uses tcx. It comes after Attach.
func (d *Device) DropSpareFilters() error {
	if !d.usesTCX {
		return nil
	}
	return d.detachFilters()
}

// IsFirst reports whether its programs are still attached, and nothing that they could pass is
// ahead of them. It costs some tens of microseconds.
func (d *Device) IsFirst() bool {
	for hook, id := range d.attached {
		if d.firstProgram(hook) != id {
			return false
		}
	}
	return true
}

func (d *Device) firstProgram(hook Hook) ebpf.ProgramID {
	if d.usesTCX {
		if ids, _ := d.tcxPrograms(hook); len(ids) > 0 {
			return ids[0]
		}
		return 0
	}
	filters, _ := d.filters(hook)
	if !filters.isWellPlaced() {
		return 0
	}
	return ebpf.ProgramID(filters.own.Id)
}

// Obstacle describes a program or a filter that runs before Parley's and that Attach
// cannot pass, with the remedy. It returns "" if there is none.
func (d *Device) Obstacle() string {
	if d.usesTCX {
		return ""
	}
	for _, hook := range hooks {
		if ids, _ := d.tcxPrograms(hook); len(ids) > 0 {
			return "a tcx program runs before the agent's, which needs CAP_SYS_ADMIN to go ahead of it"
		}
		filters, _ := d.filters(hook)
		if obstacle := filters.obstacle(); obstacle != "" {
			return obstacle
		}
	}
	return ""
}

func (d *Device) detach() error {
	var err error
	if d.usesTCX {
		err = d.detachFromTCX()
	}
	clear(d.attached)
	return errors.Join(err, d.detachFilters())
}
