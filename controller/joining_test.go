package controller

import (
	"context"
	"crypto/tls"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/internal/transport/control"
	"github.com/parley-sdn/parley/internal/transport/wire"
)

const openRacks = "racks: [{name: r1, subnets: [10.0.1.0/24, 10.9.0.0/24], hosts: {name: listed, rate: 1G, addresses: 10.0.1.1}}, {name: r2, subnets: [10.0.2.0/24, 10.9.0.0/24]}]"

func joinOf(machine, rack string, addresses ...string) *agentpb.Join {
	return &agentpb.Join{Rack: rack, RateBps: 1e9, Machine: machine, Addresses: addresses}
}

// join plays an agent as far as its first Config, or its refusal. It follows redirects, and tries again while it is told to.
func (r rig) join(c *Controller, as *tls.Config, host string, join *agentpb.Join) (stream agentpb.Controller_AttachClient, config *agentpb.Config, refusal error) {
	r.Helper()
	address := c.self.Address
	labtest.Eventually(r, func() error {
		conn := must(control.Dial(address, as))
		r.Cleanup(func() { conn.Close() })
		ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
		r.Cleanup(cancel)
		stream = must(agentpb.NewControllerClient(conn).Attach(ctx))
		_ = stream.Send(&agentpb.Report{Host: host, Shaping: true, Join: join}) // Recv tells why
		update, err := stream.Recv()
		if update.GetOwner() != "" {
			address = update.GetOwner()
			return fmt.Errorf("sent on to %s", address)
		}
		if status.Code(err) == codes.Unavailable {
			return err
		}
		config = update.GetConfig()
		refusal = err
		return nil
	})
	return stream, config, refusal
}

func (r rig) expectJoined(c *Controller, want string) {
	r.Helper()
	labtest.Eventually(r, func() error {
		hosts, err := c.JoinedHosts()
		var got []string
		for _, h := range hosts {
			got = append(got, fmt.Sprint(h.Name, " ", h.State, " ", h.Addresses))
		}
		if err == nil && strings.Join(got, ", ") != want {
			err = fmt.Errorf("got %q, want %q", got, want)
		}
		return err
	})
}

func (r rig) expectWarning(c *Controller, code, cause string) {
	r.Helper()
	r.expect(c, func(s api.Status) bool {
		return slices.ContainsFunc(s.Warnings, func(w api.Warning) bool { return w.Code == code && strings.Contains(w.Cause, cause) })
	})
}

func TestHostsJoinThroughAnyController(t *testing.T) {
	r := newRig(t, openRacks)
	first, stopFirst := r.start("first")
	second, stopSecond := r.start("second")
	r.expect(first, func(s api.Status) bool { return len(s.Controllers) == 2 })

	_, config, err := r.join(first, r.certificate(identity.Host, "x"), "x", joinOf("x", "r1", "10.0.1.2", "10.9.0.1", "172.17.0.1"))
	if got := fmt.Sprint(config.GetHostPrefixes(), config.GetCapacityBps()); err != nil || got != "[10.0.1.2/32 10.9.0.1/32] 900000000" {
		t.Fatalf("got %s, %v", got, err)
	}
	y, _, err := r.join(first, r.certificate(identity.Host, "y"), "y", joinOf("y", "r2", "10.0.2.2"))
	if err != nil {
		t.Fatal(err)
	}
	_ = y.Send(&agentpb.Report{Shaping: true, Join: joinOf("y", "r2", "10.0.2.2", "10.9.0.1")})
	for _, c := range []*Controller{first, second} {
		r.expectJoined(c, "x attached [10.0.1.2], y attached [10.0.2.2 10.9.0.1]")
	}

	stopFirst()
	stopSecond()
	third, _ := r.start("third")
	r.expectJoined(third, "x absent [10.0.1.2], y absent [10.0.2.2 10.9.0.1]")
}

func TestAHostClaimsOnlyWhatItMay(t *testing.T) {
	r := newRig(t, openRacks)
	r.apply("{kind: policy, version: 1, services: {name: db, match: {port: 1}, machine: {min: 500Mbit}}}")
	c, _ := r.start("c")
	confined := func(name string, addresses []string, racks ...string) *tls.Config {
		dir := t.TempDir()
		if err := r.authority.Issue(dir, identity.Host, name, addresses, time.Hour, racks...); err != nil {
			t.Fatal(err)
		}
		return must(identity.Load(dir))
	}
	x := r.certificate(identity.Host, "x")
	stream, _, err := r.join(c, x, "x", joinOf("x", "r1", "10.0.1.1", "10.0.1.2"))
	if err != nil {
		t.Fatal(err)
	}
	if told := must(stream.Recv()).GetJoinProblem(); !strings.Contains(told, "a topology gives 10.0.1.1 to another host") {
		t.Errorf("the agent was told %q", told)
	}
	r.expectWarning(c, "joined_in_part", "10.0.1.1")

	slow := joinOf("slow", "r1", "10.0.1.6")
	slow.RateBps = 100e6
	for _, tc := range []struct {
		as         *tls.Config
		host       string
		join       *agentpb.Join
		want       string
		isInStatus bool
	}{
		{x, "listed", joinOf("x", "r1", "10.0.1.1"), `the certificate is that of host "x"`, false},
		{x, "x", nil, "the agent needs --rack r1", false},
		{r.certificate(identity.Host, "x2"), "x2", nil, `"x2"; to join a rack, the agent needs --rack with one of r1, r2`, false},
		{x, "x", joinOf("clone", "r1", "10.0.1.3"), "another machine has this name", true},
		{confined("u", nil, "r2"), "u", joinOf("u", "r1", "10.0.1.4"), "its certificate is for rack r2", true},
		{confined("v", []string{"10.0.1.9"}), "v", joinOf("v", "r1", "10.0.1.5"), "its certificate is not good for 10.0.1.5", true},
		{r.certificate(identity.Host, "slow"), "slow", slow, "410Mbit short", true},
	} {
		if _, _, err := r.join(c, tc.as, tc.host, tc.join); !strings.Contains(fmt.Sprint(err), tc.want) {
			t.Errorf("got %v, want %s", err, tc.want)
		}
		if tc.isInStatus {
			r.expectWarning(c, "join_refused", tc.want)
		}
	}
	r.expectJoined(c, "slow left_out [10.0.1.6], x attached [10.0.1.2]")

	// An entry takes the place of what a host has claimed, and its agent stays attached.
	r.apply("{kind: topology, version: 1, " + strings.Replace(openRacks, "{name: r2,", "{name: r2, hosts: {name: x, rate: 2G},", 1) + "}")
	for update := new(agentpb.Update); update.GetConfig().GetRateBps() != 2e9; {
		update = must(stream.Recv())
	}
	r.expectJoined(c, "slow left_out [10.0.1.6]")
}

func TestAnAgentsTextReachesTheStatusAsOnePlainLine(t *testing.T) {
	const text, shown = "a\nb\x1b[2J\u009b\u202eé", "a b?[2J??é"
	r := newRig(t, openRacks)
	c, _ := r.start("c")
	if _, _, err := r.join(c, r.certificate(identity.Host, text), text, joinOf("m", "r1", "10.0.1.3")); err == nil {
		t.Fatal("it has joined under that name")
	}
	r.expect(c, func(s api.Status) bool {
		return slices.ContainsFunc(s.Warnings, func(w api.Warning) bool { return w.Subject == `host "`+shown+`"` })
	})

	stream, _, err := r.join(c, r.certificate(identity.Host, "x"), "x", joinOf("x", "r1", "10.0.1.2"))
	if err != nil {
		t.Fatal(err)
	}
	_ = stream.Send(&agentpb.Report{Shaping: true, Urgent: true, Health: &agentpb.Health{MatchProblem: text}})
	r.expectWarning(c, "rules_miss_traffic", shown)
	_ = stream.Send(&agentpb.Report{Urgent: true, Problem: text})
	r.expectWarning(c, "unenforced", shown)
}

func TestClaimsThatNeverJoinAreForgotten(t *testing.T) {
	j, now := newJoinState(), time.Now()
	const inStaleAfter = 10
	for i := range 1000 {
		now = now.Add(wire.StaleAfter / inStaleAfter)
		j.hear(now, claimant{"h", fmt.Sprint(i)})
		if count := len(j.heard); count > 2*inStaleAfter || count < min(i+1, inStaleAfter) {
			t.Fatalf("after %d claims, it remembers %d", i+1, count)
		}
	}
}
