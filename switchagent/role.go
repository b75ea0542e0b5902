package switchagent

import (
	"errors"

	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/switchagent/internal/channel"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

// claimMaster makes this connection the switch's master, which stops the former master from writing.
// It asks once for each epoch, and again if recheck is set.
//
// It reports false if the switch has had a master with a later epoch. The reading then holds
// that epoch, and nothing may be written. A switch that has no roles lets every controller write.
func (s *session) claimMaster(plan *orders.Plan, recheck bool) (ok bool, err error) {
	if plan.Epoch == 0 { // the plan asks for no role
		return true, nil
	}
	if plan.Epoch == s.claimedEpoch && !recheck {
		return true, nil
	}
	s.claimedEpoch = 0
	s.reading.Outranked = nil
	_, err = s.Request(openflow.RequestRole(openflow.Master, plan.Epoch))
	switch {
	case errors.Is(err, openflow.ErrStale):
		generation, err := channel.Ask(s.Channel, openflow.RequestRole(openflow.SameRole, 0), openflow.ParseRole)
		s.reading.Outranked = &generation
		return false, err
	case isRefusal(err):
		s.warnNoRoles.Do(func() { s.log.Warn("the switch has no roles, so it would obey a stale controller", "error", err) })
	case err != nil:
		return false, err
	}
	s.claimedEpoch = plan.Epoch
	return true, nil
}
