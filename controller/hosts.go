package controller

import (
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/loop/joining"
)

// JoinedHosts returns the hosts that have asked to join, in name order, or the error of Ready.
func (c *Controller) JoinedHosts() ([]api.JoinedHost, error) {
	v := c.view.Load()
	if v.site == nil {
		return nil, v.ready()
	}
	states := map[string]api.JoinState{}
	for _, r := range c.surveyPeers(v).whole(v.site).Racks {
		for _, h := range r.Status.Hosts {
			if h.Attached {
				states[h.Name] = api.JoinAttached
			} else if !r.Status.Learning {
				states[h.Name] = api.JoinAbsent
			}
		}
	}
	joined := v.assignment.joined
	hosts := make([]api.JoinedHost, 0, len(joined.Records))
	for _, name := range slices.Sorted(maps.Keys(joined.Records)) {
		hosts = append(hosts, describeJoined(joined, name, states))
	}
	return hosts, nil
}

func describeJoined(joined *joining.Site, name string, states map[string]api.JoinState) api.JoinedHost {
	r := joined.Records[name]
	host := api.JoinedHost{Name: name, Rack: r.Rack, Port: r.SwitchPort.Port, Rate: r.Rate, Addresses: []netip.Addr{}, State: api.JoinUnknown}
	if err := joined.LeftOut[name]; err != nil {
		host.State = api.JoinLeftOut
		host.Problem = err.Error()
		for _, h := range r.Addresses {
			host.Addresses = append(host.Addresses, h.Address)
		}
		return host
	}
	if state, isKnown := states[name]; isKnown {
		host.State = state
	}
	inForce := joined.Policy.Topology.Host(name)
	host.Port = inForce.Port
	host.Rate = inForce.Rate
	host.Problem = strings.Join(joined.Withheld(name), "; ")
	for _, p := range inForce.Addresses {
		host.Addresses = append(host.Addresses, p.Addr())
	}
	return host
}
