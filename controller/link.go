package controller

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/controller/internal/pacing"
	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/units"
)

// A link is the stream to one agent. It holds just the newest order, so a slow agent holds up nobody.
// A goroutine sends only while there is something to send, since ten thousand idle stacks are much memory.
type link struct {
	stream        agentpb.Controller_AttachServer
	host, version string
	since         time.Time
	// replaced means that it ended another link, and contested that this had only just done the same.
	replaced, contested bool

	found map[lane.ID]units.Rate // the grants that it came with

	report site.Report               // the last
	pacer  pacing.Pacer[*assignment] // needs agents.mu

	order   atomic.Pointer[order] // the last that was to be sent
	cause   atomic.Pointer[error] // why it is to end
	wakes   atomic.Int64          // those that are not yet answered
	sending sync.WaitGroup
	// These are what the agent has been sent.
	configs     *site.Configs
	controllers []string
}

func newLink(stream agentpb.Controller_AttachServer, first *agentpb.Report) *link {
	l := &link{stream: stream, host: first.GetHost(), version: clip(first.GetVersion(), 64), since: time.Now(), found: map[lane.ID]units.Rate{}}
	for _, g := range first.GetGrants() {
		l.found[wire.ToLane(l.host, g.GetLane())] = units.Rate(max(g.GetRateBps(), 0))
	}
	return l
}

type order = pacing.Order[*assignment]

// send does nothing for a nil order.
func (l *link) send(o *order) {
	if o != nil {
		l.order.Store(o)
		l.wake()
	}
}

// end sends a redirect at once. Any other cause ends the stream at the agent's next report.
func (l *link) end(cause error) {
	if l.cause.CompareAndSwap(nil, &cause) {
		l.wake()
	}
}

func (l *link) ended() error {
	if cause := l.cause.Load(); cause != nil {
		return *cause
	}
	return nil
}

func (l *link) wake() {
	if l.wakes.Add(1) > 1 {
		return
	}
	l.sending.Go(func() {
		for wakes := int64(1); wakes > 0; wakes = l.wakes.Add(-wakes) {
			// When a send fails, so does the next Recv.
			if to, moved := errors.AsType[redirect](l.ended()); moved {
				_ = l.stream.Send(to.Update)
			} else if l.ended() == nil {
				_ = l.stream.Send(l.update(l.order.Load()))
			}
		}
	})
}

func (l *link) update(o *order) *agentpb.Update {
	a := o.Assignment
	update := &agentpb.Update{UnixNs: time.Now().UnixNano(), Epoch: a.Epoch, Hold: o.Hold}
	if !slices.Equal(a.addresses, l.controllers) {
		update.Controllers = a.addresses
		l.controllers = a.addresses
	}
	if a.configs != l.configs {
		// The last Config is made anew, since thousands of them would take much memory.
		if config := a.configs.Of(l.host); l.configs == nil || !proto.Equal(config, l.configs.Of(l.host)) {
			update.Config = config
		}
		l.configs = a.configs
	}
	for _, g := range o.Grants {
		update.Grants = append(update.Grants, &agentpb.Grant{Lane: wire.FromLane(g.ID), RateBps: int64(g.Rate)})
	}
	return update
}
