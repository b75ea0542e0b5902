package switchagent

import (
	"errors"

	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/switchagent/internal/channel"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

// claim makes this connection the switch's master, which shuts out the one before. It reports
// false if a later controller has been there. The Reading then says how late, and nothing may be written.
func (s *session) claim(plan *orders.Plan, again bool) (ok bool, err error) {
	if plan.Epoch == 0 || plan.Epoch == s.claimed && !again {
		return true, nil
	}
	s.claimed, s.reading.Outranked = 0, nil
	_, err = s.Request(openflow.RequestRole(openflow.Master, plan.Epoch))
	switch {
	case errors.Is(err, openflow.ErrStale):
		generation, err := channel.Ask(s.Channel, openflow.RequestRole(openflow.SameRole, 0), openflow.ParseRole)
		s.reading.Outranked = &generation
		return false, err
	case isRefusal(err):
		s.noRoles.Do(func() { s.log.Warn("the switch has no roles, so it would obey a stale controller", "error", err) })
	case err != nil:
		return false, err
	}
	s.claimed = plan.Epoch
	return true, nil
}
