package simulated

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/transport/wire"
)

// A counted connection adds the headers of one TCP segment, and of its acknowledgement, to each read and write.
type counted struct {
	net.Conn
	site *Site
}

const overhead = 2 * 66

func (c counted) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	c.site.AgentBytes.Add(int64(n + overhead))
	return n, err
}

func (c counted) Write(b []byte) (int, error) {
	c.site.AgentBytes.Add(int64(len(b) + overhead))
	return c.Conn.Write(b)
}

// attach plays an agent, on a connection of its own, until its stream ends. It returns the address to try next.
func (s *Site) attach(ctx context.Context, host int, controller string) (next string) {
	// Each rack has a source address of its own on loopback, as a controller limits the connections from one.
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 1, byte(host/Hosts/256), byte(host/Hosts))}}
	conn, err := dialer.DialContext(ctx, "tcp", controller)
	if err != nil {
		return controller
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	stream, err := call(counted{conn, s}, agentpb.Controller_Attach_FullMethodName)

	report := &agentpb.Report{Host: hostName(host), Version: "simulated", Shaping: true, RatesBps: make([]int64, 2*Services), Hungry: make([]bool, 2*Services)}
	for i := range 2 * Services {
		report.Lanes = append(report.Lanes, &agentpb.Lane{Service: fmt.Sprint("service-", i/2), Direction: agentpb.Direction(i % 2)})
	}
	for due := time.Now(); err == nil && int64(host) >= s.Dead.Load(); {
		var update agentpb.Update
		var updated bool
		updated, err = stream.receive(&update, due.Add(wire.UntilRoutine(due.UnixNano())))
		if updated && update.GetOwner() != "" {
			return update.GetOwner()
		} else if updated || err != nil {
			s.obey(host, &update)
			continue
		}
		for i := range 2 * Services {
			report.RatesBps[i], report.Hungry[i] = s.usage(host, i/2, i%2)
		}
		err, due = stream.send(report), due.Add(wire.Heartbeat)
		report.Host, report.Version, report.Lanes = "", "", nil
	}
	return controller
}

func (s *Site) obey(host int, update *agentpb.Update) {
	for _, g := range update.GetGrants() {
		if g.GetLane().GetService() == "service-0" {
			s.grants[host][g.GetLane().GetDirection()].Store(g.GetRateBps())
		}
	}
}
