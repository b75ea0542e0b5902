package controller

import (
	"context"
	"crypto/sha256"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/internal/wire"
	"github.com/parley-sdn/parley/units"
)

// A link is the stream to one agent. It holds just the newest order, so a slow agent holds up nobody.
type link struct {
	host, version string
	since         time.Time
	// replaced means that it ended another link, and contested that this had only just done the same.
	replaced, contested bool

	found  map[lane.ID]units.Rate // the grants that it came with
	end    context.CancelCauseFunc
	report site.Report // the last; guarded by agents.mu
	order  atomic.Pointer[order]
	posted signal
}

type order struct {
	*duty
	hold   bool
	grants map[lane.ID]units.Rate
}

// post leaves a change of a few percent to the next periodic round. In a fabric, each sender's start moves everyone's.
func (l *link) post(o *order, periodic bool) {
	near := func(a, b units.Rate) bool { return max(a, b)-min(a, b) <= b/25 }
	if last := l.order.Load(); periodic || last == nil || last.duty != o.duty || last.hold != o.hold || !maps.EqualFunc(last.grants, o.grants, near) {
		l.order.Store(o)
		l.posted.raise()
	}
}

// send speaks only after a round, so that grants expire if rounds stop.
func (l *link) send(ctx context.Context, stream agentpb.Controller_AttachServer) error {
	var sent [sha256.Size]byte // of the last Config; thousands of those would take much memory
	var sentFor *site.Configs
	var controllers []string
	for {
		select {
		case <-l.posted:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		o := l.order.Load()
		update := &agentpb.Update{UnixNs: time.Now().UnixNano(), Epoch: o.Epoch, Hold: o.hold}
		if !slices.Equal(o.addresses, controllers) {
			update.Controllers, controllers = o.addresses, o.addresses
		}
		if o.configs != sentFor {
			config := o.configs.Of(l.host)
			encoded, err := proto.MarshalOptions{Deterministic: true}.Marshal(config)
			if err != nil {
				return err
			}
			if sum := sha256.Sum256(encoded); sum != sent {
				update.Config, sent = config, sum
			}
			sentFor = o.configs
		}
		for id, rate := range o.grants {
			update.Grants = append(update.Grants, &agentpb.Grant{Lane: wire.FromLane(id), RateBps: int64(rate)})
		}
		if err := stream.Send(update); err != nil {
			return err
		}
	}
}
