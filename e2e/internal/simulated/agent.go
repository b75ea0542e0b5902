package simulated

import (
	"context"
	"fmt"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/control"
	"github.com/parley-sdn/parley/internal/wire"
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
	conn, err := grpc.NewClient("passthrough:///controller", append(control.Frugal(), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, "tcp", controller)
			return counted{conn, s}, err
		}))...)
	if err != nil {
		return controller
	}
	defer conn.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := agentpb.NewControllerClient(conn).Attach(ctx)
	if err != nil {
		return controller
	}
	go s.report(ctx, host, stream)
	for {
		update, err := stream.Recv()
		if err != nil {
			return controller
		} else if update.GetOwner() != "" {
			return update.GetOwner()
		}
		for _, g := range update.GetGrants() {
			if g.GetLane().GetService() == "service-0" {
				s.grants[host][g.GetLane().GetDirection()].Store(g.GetRateBps())
			}
		}
	}
}

func (s *Site) report(ctx context.Context, host int, stream agentpb.Controller_AttachClient) {
	report := &agentpb.Report{Host: hostName(host), Version: "simulated", Shaping: true}
	for i := range 2 * Services {
		report.Usage = append(report.Usage, &agentpb.Usage{Lane: &agentpb.Lane{Service: fmt.Sprint("service-", i/2), Direction: agentpb.Direction(i % 2)}})
	}
	for ticks := time.Tick(wire.Heartbeat); ; report.Host, report.Version = "", "" {
		for i, u := range report.GetUsage() {
			u.RateBps, u.Hungry = s.usage(host, i/2, i%2)
		}
		if stream.Send(report) != nil {
			return
		}
		select {
		case <-ticks:
		case <-ctx.Done():
			return
		}
	}
}
