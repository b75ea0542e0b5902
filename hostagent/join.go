package hostagent

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"os"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/hostagent/internal/nic"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/units"
)

const (
	// lookEvery is how soon an agent that has joined notices an address that comes or goes.
	lookEvery = 250 * time.Millisecond
	// lookCloselyEvery is how soon it notices another device or speed. Finding those costs more, and may involve a NIC's firmware.
	lookCloselyEvery = 5 * time.Second
	// refusedPause is the wait after a controller has refused to let the host join. That lasts until an operator acts.
	refusedPause = 2 * time.Second
)

// A describer works out what a host says of itself to join a rack.
type describer struct {
	config Config
	host   *nic.Host

	device     string // empty until one could be chosen
	rate       units.Rate
	lookedAt   time.Time // closely
	hadCarrier bool
	// machine is fixed at the first look, since a bond may change its MAC address when it fails over.
	machine, link string
}

// followHost calls changed with the host's Join, at first and whenever that changes, until ctx ends.
func followHost(ctx context.Context, c Config, changed func(*agentpb.Join)) {
	problems := problemLog{log: c.Log, message: "cannot tell the controller about this host"}
	d := &describer{config: c, link: rand.Text()}
	defer d.close()
	var last *agentpb.Join
	for ticks := time.Tick(lookEvery); ; {
		join, err := d.describe(time.Now())
		if err != nil {
			problems.note(time.Now(), err.Error())
		} else if !proto.Equal(join, last) {
			last = join
			changed(join)
		}
		select {
		case <-ticks:
		case <-ctx.Done():
			return
		}
	}
}

func (d *describer) close() {
	if d.host != nil {
		d.host.Close()
	}
}

func (d *describer) describe(now time.Time) (*agentpb.Join, error) {
	if now.Sub(d.lookedAt) >= lookCloselyEvery {
		if err := d.lookClosely(); err != nil {
			return nil, err
		}
		d.lookedAt = now
	}
	attachment, err := d.host.Attachment(d.device)
	if err != nil {
		return nil, err
	}
	if d.machine == "" {
		d.machine = machineID(attachment)
	} else if attachment.HasCarrier && !d.hadCarrier {
		d.link = rand.Text()
		d.lookedAt = time.Time{} // the speed may be new too
	}
	d.hadCarrier = attachment.HasCarrier

	join := &agentpb.Join{Rack: d.config.Rack, RateBps: int64(d.rate), Machine: d.machine, Link: d.link}
	for _, a := range attachment.Addresses[:min(len(attachment.Addresses), wire.MostJoinAddresses)] {
		join.Addresses = append(join.Addresses, a.String())
	}
	return join, nil
}

// lookClosely finds the device and its rate.
func (d *describer) lookClosely() (err error) {
	if d.host == nil {
		d.host, err = nic.Open()
		if err != nil {
			return err
		}
	}
	choice, err := chooseDevice(d.config, d.host)
	if err != nil && d.device == "" { // later, the default route may be gone for a moment
		return err
	}
	d.device = cmp.Or(choice.Name, d.device)
	d.rate, _ = d.config.rateOf(d.host, d.device) // the controller knows whether it needs one
	return nil
}

// machineID tells this machine from others. Clones of one image may share systemd's id, and some
// devices have no MAC address, so it takes both. It is a digest, since systemd's id is meant to stay private.
func machineID(a nic.Attachment) string {
	const length = 12 // in bytes
	systemID, _ := os.ReadFile("/etc/machine-id")
	sum := sha256.Sum256(append(systemID, a.MAC...))
	return hex.EncodeToString(sum[:length])
}
