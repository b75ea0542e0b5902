package shaper

import (
	"cmp"
	"slices"

	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/guests"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
	"github.com/parley-sdn/parley/hostagent/internal/workloads"
	"github.com/parley-sdn/parley/internal/loop/workload"
)

// followers let the programs see more than the headers on the wire. Each runs only while the rules need it.
type followers struct {
	programs       *datapath.GuestPrograms
	devices        *guests.Follower
	attachesGuests bool // and does not just follow tunnels
	workloads      *workloads.Follower
}

// needsGuests reports whether some rule asks for what NAT can change, or for a socket.
func needsGuests(rules []datapath.Rule) bool {
	return slices.ContainsFunc(rules, func(r datapath.Rule) bool {
		return r.Address.IsValid() || r.Peer.IsValid() || r.LocalPort.IsSet() || r.PeerPort.IsSet() || !r.Workload.IsEmpty()
	})
}

// follow starts what some rules need. It comes before their programs are loaded.
func (s *Shaper) follow(rules []datapath.Rule) (err error) {
	f := &s.followers
	if needsGuests(rules) && f.programs == nil {
		f.programs, err = s.Datapath.LoadGuestPrograms(tc.GuestProgramName(s.device.Name()))
		if err != nil {
			return err
		}
	}
	var conditions []workload.Condition
	for _, r := range rules {
		conditions = append(conditions, r.Workload.List()...)
	}
	if len(conditions) > 0 && f.workloads == nil {
		f.workloads = workloads.Follow(s.Datapath.Owners, f.programs.ToSocket)
	}
	if f.workloads != nil {
		f.workloads.Want(conditions)
	}
	return s.followDevices(f.attachesGuests || needsGuests(rules))
}

func (s *Shaper) followDevices(attachesGuests bool) (err error) {
	f := &s.followers
	if f.devices != nil && f.attachesGuests == attachesGuests {
		return nil
	}
	if f.devices != nil {
		f.devices.Close()
	}
	f.attachesGuests = attachesGuests
	programs := f.programs
	if !attachesGuests {
		programs = nil
	}
	f.devices, err = guests.Follow(s.device.Name(), s.Datapath, programs)
	return err
}

// stopUnneededFollowers comes once new rules are in force.
func (s *Shaper) stopUnneededFollowers() {
	if f := &s.followers; f.workloads != nil && !s.lists.HasWorkloads() {
		f.workloads.Close()
		f.workloads.Forget()
		f.workloads = nil
	}
	_ = s.followDevices(needsGuests(s.lists.Rules)) // the next policy tries again
}

// close leaves the kernel with what it has been told.
func (f *followers) close() {
	if f.workloads != nil {
		f.workloads.Close()
	}
	if f.devices != nil {
		f.devices.Close()
	}
	if f.programs != nil {
		f.programs.Close()
	}
	*f = followers{}
}

// MatchProblem returns why some rule may miss the traffic that it is meant for, or nil.
func (s *Shaper) MatchProblem() error {
	var ofWorkloads, ofDevices error
	if s.followers.workloads != nil {
		ofWorkloads = s.followers.workloads.Problem()
	}
	if s.followers.devices != nil {
		ofDevices = s.followers.devices.Problem()
	}
	return cmp.Or(ofWorkloads, ofDevices)
}
