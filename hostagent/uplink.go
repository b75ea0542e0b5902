package hostagent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/report/version"
	"github.com/parley-sdn/parley/internal/transport/address"
	"github.com/parley-sdn/parley/internal/transport/control"
	"github.com/parley-sdn/parley/internal/transport/wire"
)

// uplink keeps a stream open to the controller that owns the host's rack.
type uplink struct {
	Config
	log     *slog.Logger
	updates chan *agentpb.Update
	report  atomic.Pointer[agentpb.Report] // the newest
	fresh   *time.Timer                    // fires when that is to be sent

	directory directory
	// These are of the last update that was taken.
	epoch  uint64
	grants []*agentpb.Grant
	heard  time.Time
}

func newUplink(c Config, log *slog.Logger) *uplink {
	u := &uplink{Config: c, log: log, updates: make(chan *agentpb.Update), fresh: time.NewTimer(0)}
	u.directory = directory{given: c.Controllers, turn: rand.N(len(c.Controllers)), lost: time.Now()}
	u.report.Store(new(agentpb.Report))
	u.fresh.Stop()
	return u
}

// send replaces the report that waits, and never blocks.
func (u *uplink) send(r *agentpb.Report, after time.Duration) {
	u.report.Store(r)
	u.fresh.Reset(after)
}

var (
	errSilent   = errors.New("the controller is silent")
	errStale    = errors.New("another controller has taken over from this one")
	errRedirect = errors.New("another controller owns the rack")
)

// start runs the uplink until ctx ends or stop is called.
func (u *uplink) start(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { u.run(ctx) })
	return func() {
		cancel()
		running.Wait()
	}
}

func (u *uplink) run(ctx context.Context) {
	complaints := map[string]string{} // the last for each address, so that none is logged twice
	for {
		controller, pause := u.directory.next(time.Now())
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
		heard := u.heard
		err := u.attach(ctx, controller)
		if u.heard != heard {
			u.directory.lost = time.Now()
			clear(complaints)
		}
		if errors.Is(err, errSilent) {
			u.directory.silent, u.directory.silentUntil = controller, time.Now().Add(wire.Patience/2)
		}
		text := status.Convert(err).Message()
		if u.TLS == nil && strings.Contains(text, "server preface") {
			text = "it hung up at once; if it has TLS, the agent needs --tls"
		}
		if ctx.Err() == nil && text != complaints[controller] && !errors.Is(err, errRedirect) {
			u.log.Warn("not attached; retrying", "controller", controller, "error", text)
			complaints[controller] = text
		}
	}
}

func (u *uplink) attach(ctx context.Context, controller string) error {
	conn, err := control.Dial(controller, u.TLS)
	if err != nil {
		return err
	}
	defer conn.Close()

	var sending sync.WaitGroup
	defer sending.Wait()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(u.directory.patience(), func() { cancel(errSilent) })
	defer watchdog.Stop()

	stream, err := agentpb.NewControllerClient(conn).Attach(ctx)
	if err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	first := proto.CloneOf(u.report.Load())
	first.Host, first.Version = u.Host, version.Get()
	if u.isGranted() {
		first.Grants = u.grants
	}
	sending.Go(func() {
		// When a send fails, Recv tells why.
		var before *agentpb.Report
		for report := first; stream.Send(wire.Abridge(report, before)) == nil; report, before = u.report.Load(), report {
			select {
			case <-u.fresh.C:
			case <-ctx.Done():
				return
			}
		}
	})
	for attached := false; ; attached = true {
		update, err := stream.Recv()
		if err == nil {
			err = u.take(update)
		}
		if err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
		watchdog.Reset(u.directory.patience())
		if !attached {
			u.log.Info("attached", "controller", controller)
		}
		select {
		case u.updates <- update:
		case <-ctx.Done():
		}
	}
}

func (u *uplink) isGranted() bool { return time.Since(u.heard) < wire.Patience }

// take returns an error unless an update is one to obey. Once no controller has spoken
// for a while, any epoch will do: etcd may have been restored.
func (u *uplink) take(update *agentpb.Update) error {
	if int64(update.GetEpoch()-u.epoch) < 0 && u.isGranted() {
		return errStale
	}
	if all := update.GetControllers(); len(all) > 0 {
		u.directory.learned = slices.DeleteFunc(all, func(a string) bool { return !u.mayDial(a) })
	}
	if owner := update.GetOwner(); owner != "" && !u.mayDial(owner) {
		return fmt.Errorf("the rack's owner is at %s, beyond loopback; that needs --tls or --insecure", owner)
	} else if owner != "" {
		u.directory.owner = owner
		return errRedirect
	}
	if !update.GetHold() || !u.isGranted() {
		u.grants = update.GetGrants()
	}
	u.epoch, u.heard = update.GetEpoch(), time.Now()
	return nil
}

func (u *uplink) mayDial(controller string) bool {
	local, err := address.IsLocal(controller)
	return err == nil && (local || u.TLS != nil || u.Insecure)
}
