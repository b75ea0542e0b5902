package hostagent

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/address"
	"github.com/parley-sdn/parley/internal/control"
	"github.com/parley-sdn/parley/internal/version"
	"github.com/parley-sdn/parley/internal/wire"
)

// uplink keeps a stream open to one of the controllers.
type uplink struct {
	Config
	log     *slog.Logger
	updates chan *agentpb.Update
	reports chan *agentpb.Report // holds the newest that is not yet sent
}

func newUplink(c Config, log *slog.Logger) *uplink {
	return &uplink{Config: c, log: log, updates: make(chan *agentpb.Update), reports: make(chan *agentpb.Report, 1)}
}

// send never blocks. Only one goroutine may call it.
func (u *uplink) send(r *agentpb.Report) {
	select {
	case <-u.reports:
	default:
	}
	u.reports <- r
}

func (u *uplink) run(ctx context.Context) {
	complaints := map[string]string{} // the last for each address, so that none is logged twice
	for attempt := 0; ctx.Err() == nil; attempt++ {
		controller := u.Controllers[attempt%len(u.Controllers)]
		err := u.attach(ctx, controller, sync.OnceFunc(func() {
			u.log.Info("attached", "controller", controller)
			clear(complaints)
		}))
		if text := status.Convert(err).Message(); ctx.Err() == nil && text != complaints[controller] {
			u.log.Warn("not attached; retrying", "controller", controller, "error", text)
			complaints[controller] = text
		}
		select { // the jitter spreads a site's agents after a controller's restart
		case <-time.After(250*time.Millisecond + rand.N(500*time.Millisecond)):
		case <-ctx.Done():
		}
	}
}

var errSilent = errors.New("the controller is silent")

func (u *uplink) attach(ctx context.Context, controller string, onUpdate func()) error {
	conn, err := grpc.NewClient("passthrough:///controller", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(wire.MaxMessage)),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			network, addr := address.Split(controller)
			return (&net.Dialer{Control: control.Mark}).DialContext(ctx, network, addr)
		}))
	if err != nil {
		return err
	}
	defer conn.Close()

	var sending sync.WaitGroup
	defer sending.Wait()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(wire.Patience, func() { cancel(errSilent) })
	defer watchdog.Stop()

	stream, err := agentpb.NewControllerClient(conn).Attach(ctx)
	if err != nil {
		return err
	}
	sending.Go(func() {
		// When a send fails, Recv tells why.
		for report := (&agentpb.Report{Host: u.Host, Version: version.Get()}); stream.Send(report) == nil; {
			select {
			case report = <-u.reports:
			case <-ctx.Done():
				return
			}
		}
	})
	for {
		update, err := stream.Recv()
		if ctx.Err() != nil {
			return context.Cause(ctx)
		} else if err != nil {
			return err
		}
		watchdog.Reset(wire.Patience)
		onUpdate()
		select {
		case u.updates <- update:
		case <-ctx.Done():
		}
	}
}
