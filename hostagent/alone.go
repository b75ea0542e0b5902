package hostagent

import (
	"context"
	"net"

	"github.com/parley-sdn/parley/hostagent/internal/nic"
	"github.com/parley-sdn/parley/internal/report/metric"
	"github.com/parley-sdn/parley/topology"
)

// Local is the controller of a host that runs alone. It is in the agent's own process.
type Local interface {
	// Dial connects to its gRPC server.
	Dial(context.Context) (net.Conn, error)
	// Rejected tells why the newest documents are not in force, or returns nil.
	Rejected() error
}

var rejectedMetric = metric.New("agent_files_rejected", "Whether the files of an agent that runs alone are bad, so that an earlier version is in force, or none.")

// collectLocal adds the metrics that only an agent that runs alone has.
func collectLocal(s metric.Scrape, local Local) {
	if local != nil {
		s.Flag(rejectedMetric, local.Rejected() != nil)
	}
}

// Machine returns the device that this Config leads to, and what the host is like there now. It changes nothing.
func (c Config) Machine() (device string, m topology.Machine, err error) {
	host, err := nic.Open()
	if err != nil {
		return "", m, err
	}
	defer host.Close()
	choice, err := chooseDevice(c, host)
	if err != nil {
		return "", m, err
	}
	m.Name = c.Host
	m.Rack = c.Rack
	m.Rate, m.RateProblem = c.rateOf(host, choice.Name)
	m.Addresses, m.Subnets, err = host.Connected(choice.Name)
	return choice.Name, m, err
}
