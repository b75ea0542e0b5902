// Package hostagent shapes what a host sends, with an eBPF classifier and an
// HTB tree, to the policy and the grants that a controller streams to it.
package hostagent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/hostagent/internal/shaper"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/internal/wire"
	"github.com/parley-sdn/parley/units"
)

// Config says where an agent runs.
type Config struct {
	Host        string   // its name in the topology
	Interface   string   // the one to shape
	Controllers []string // each host:port or unix:PATH; tried in turn
	// ReplaceQdisc lets the agent replace a root qdisc that someone configured.
	ReplaceQdisc bool
	Log          *slog.Logger // slog.Default() if nil
}

const (
	sampleEvery = 100 * time.Millisecond
	// followUp is when a jump is reported again, to tell a new level from a climb.
	followUp = 250 * time.Millisecond
)

// Run shapes until ctx ends, and leaves the static policy in force.
func Run(ctx context.Context, c Config) error {
	if len(c.Controllers) == 0 {
		return errors.New("an agent needs the address of a controller")
	}
	s, err := shaper.Open(c.Interface, c.ReplaceQdisc)
	if errors.Is(err, tc.ErrForeignRoot) {
		return fmt.Errorf("%w; use --replace-qdisc to replace it", err)
	} else if err != nil {
		return err
	}
	defer s.Close()

	log := cmp.Or(c.Log, slog.Default())
	a := &agent{log: log, shaper: s, uplink: newUplink(c, log)}
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() { a.uplink.run(ctx) })

	ticker := time.NewTicker(sampleEvery)
	defer ticker.Stop()
	for {
		select {
		case update := <-a.uplink.updates:
			a.update(time.Now(), update)
		case <-ticker.C:
			a.tick(time.Now())
		case <-ctx.Done():
			if a.config == nil {
				return nil
			}
			return s.Set(time.Now(), a.config, nil)
		}
	}
}

// Clean removes all that an agent put on an interface.
func Clean(name string) error {
	device, err := tc.Open(name)
	if err != nil {
		return err
	}
	defer device.Close()
	return device.Clean()
}

type agent struct {
	log    *slog.Logger
	shaper *shaper.Shaper
	uplink *uplink

	config     *agentpb.Config // nil until a controller has spoken
	expiry     time.Time       // of the grants; zero if they have expired
	last       *agentpb.Report
	nextReport time.Time
	following  bool // the next report follows up on a jump
}

func (a *agent) update(now time.Time, u *agentpb.Update) {
	if a.config = cmp.Or(u.GetConfig(), a.config); a.config == nil {
		return
	}
	grants := make(map[lane.ID]units.Rate, len(u.GetGrants()))
	for _, g := range u.GetGrants() {
		grants[wire.ToLane("", g.GetLane())] = units.Rate(g.GetRateBps())
	}
	a.expiry = now.Add(wire.Patience)
	_ = a.shaper.Set(now, a.config, grants) // the next sample meets the same error, and reports it
}

func (a *agent) tick(now time.Time) {
	if !a.expiry.IsZero() && now.After(a.expiry) {
		a.log.Warn("no word from a controller; back to the static policy")
		a.expiry = time.Time{}
		_ = a.shaper.Set(now, a.config, nil)
	}
	report, jumped := a.sample(now)
	if report.GetProblem() != a.last.GetProblem() && report.GetProblem() != "" {
		a.log.Error("cannot shape", "error", report.GetProblem())
	}
	if changed := report.GetShaping() != a.last.GetShaping(); changed {
		jumped = true
		if report.GetShaping() {
			a.log.Info("shaping", "capacity", units.Rate(a.config.GetCapacityBps()).String())
		}
	}
	a.last = report
	if !jumped && now.Before(a.nextReport) {
		return
	}
	report.Urgent = jumped || a.following
	a.uplink.send(report)
	a.following, a.nextReport = jumped, now.Add(wire.Heartbeat-sampleEvery/2)
	if jumped {
		a.nextReport = now.Add(followUp)
	}
}

func (a *agent) sample(now time.Time) (report *agentpb.Report, jumped bool) {
	if a.config == nil {
		return &agentpb.Report{}, false
	}
	usage, jumped, err := a.shaper.Sample(now)
	if err != nil {
		return &agentpb.Report{Problem: err.Error()}, false
	}
	report = &agentpb.Report{Shaping: true}
	for id, u := range usage {
		report.Usage = append(report.Usage, &agentpb.Usage{Lane: wire.FromLane(id), RateBps: int64(u.Rate), Hungry: u.Hungry})
	}
	return report, jumped
}
