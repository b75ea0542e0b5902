package controller

import (
	"context"
	"encoding/json"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/internal/report/insight"
	"github.com/parley-sdn/parley/internal/transport/control"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/store"
)

// refollowPause keeps the retries to a peer that is down from spinning.
const refollowPause = 50 * time.Millisecond

// peers connects this controller with the others. Each controller follows every other one: it
// holds a stream on which that one sends digests of its rounds.
type peers struct {
	peerpb.UnimplementedPeerServer
	controller *Controller
	running    sync.WaitGroup

	mu        sync.Mutex
	followed  map[store.Member]*peer
	followers map[*follower]bool
}

// A peer is a controller that this one follows.
type peer struct {
	peerpb.PeerClient
	store.Member
	stop context.CancelFunc
}

// A follower is a controller that follows this one. Only its newest digest is kept, so a slow one holds up nobody.
type follower struct {
	name   string
	digest atomic.Pointer[peerpb.Digest]
	posted signal
}

// follow keeps a stream from each of the members but this controller, and from no others.
func (p *peers) follow(ctx context.Context, members []store.Member) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for m, old := range p.followed {
		if !slices.Contains(members, m) {
			old.stop()
			delete(p.followed, m)
		}
	}
	for _, m := range members {
		if p.followed[m] != nil || m == p.controller.self {
			continue
		}
		conn, err := control.Dial(m.Address, p.controller.config.TLS)
		if err != nil {
			p.controller.config.Log.Error("cannot reach a controller", "name", m.Name, "error", err)
			continue
		}
		ctx, stop := context.WithCancel(ctx)
		other := &peer{peerpb.NewPeerClient(conn), m, stop}
		p.followed[m] = other
		p.running.Go(func() {
			defer conn.Close()
			for ctx.Err() == nil {
				p.listen(ctx, other)
				time.Sleep(refollowPause)
			}
		})
	}
}

// listen posts a peer's digests to the inbox until the stream fails or falls silent.
// It logs nothing, since the status shows a peer that cannot be reached.
func (p *peers) listen(ctx context.Context, other *peer) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watchdog := time.AfterFunc(wire.StaleAfter, cancel)
	defer watchdog.Stop()
	stream, err := other.Follow(ctx, &peerpb.Follower{Name: p.controller.self.Name})
	for err == nil {
		var digest *peerpb.Digest
		digest, err = stream.Recv()
		if err == nil {
			watchdog.Reset(wire.StaleAfter)
			p.controller.inbox.postDigest(other.Name, digest)
		}
	}
}

func (p *peers) all() (list []*peer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, other := range p.followed {
		list = append(list, other)
	}
	return list
}

// post gives each follower its digest. Unless all is set, it skips the followers that have had one before.
func (p *peers) post(all bool, digestFor func(name string) *peerpb.Digest) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for f := range p.followers {
		if all || f.digest.Load() == nil {
			f.digest.Store(digestFor(f.name))
			f.posted.raise()
		}
	}
}

// Follow implements peerpb.PeerServer.
func (p *peers) Follow(who *peerpb.Follower, stream peerpb.Peer_FollowServer) error {
	if err := authorize(stream.Context(), identity.Controller, ""); err != nil {
		return err
	}
	f := &follower{name: who.GetName(), posted: newSignal()}
	p.mu.Lock()
	p.followers[f] = true
	p.mu.Unlock()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.followers, f)
	}()
	p.controller.inbox.urgent.raise() // a round gives the follower its first digest
	for {
		select {
		case <-f.posted:
		case <-stream.Context().Done():
			return nil
		}
		if err := stream.Send(f.digest.Load()); err != nil {
			return err
		}
	}
}

// Look implements peerpb.PeerServer. It answers another controller's survey with this one's last round.
func (p *peers) Look(ctx context.Context, _ *peerpb.Follower) (snapshot *peerpb.Snapshot, err error) {
	v := p.controller.view.Load()
	if err := authorize(ctx, identity.Controller, ""); err != nil {
		return nil, err
	} else if v.site == nil {
		return nil, status.Error(codes.Unavailable, "it has not read its documents yet")
	}
	snapshot = site.Pack(v.site)
	own := v.status()
	report := ownReport{Status: own, RackWarnings: map[string][]api.Warning{}, RackBreaches: map[string][]insight.Breach{}}
	for _, r := range v.site.Racks {
		report.RackWarnings[r.Of.Name] = r.Warnings
		if len(r.Breaches) > 0 {
			report.RackBreaches[r.Of.Name] = r.Breaches
		}
	}
	snapshot.Status, err = json.Marshal(report)
	return snapshot, err
}
