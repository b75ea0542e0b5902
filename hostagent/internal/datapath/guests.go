package datapath

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// GuestPrograms are those of guests.h. They serve every Program of their Datapath.
type GuestPrograms struct {
	// FromGuest goes on the ingress of each guest's own device, FromBridge on that of each bridge, and ToGuest on the egress of both.
	FromGuest  *ebpf.Program `ebpf:"from_guest"`
	FromBridge *ebpf.Program `ebpf:"from_bridge"`
	ToGuest    *ebpf.Program `ebpf:"to_guest"`
	// ToSocket goes on the ingress of the root cgroup.
	ToSocket *ebpf.Program `ebpf:"to_socket"`
}

var guestPrograms = []string{bpfProgFromGuest, bpfProgFromBridge, bpfProgToGuest, bpfProgToSocket}

// LoadGuestPrograms loads them under a name by which a later agent knows them.
func (d *Datapath) LoadGuestPrograms(name string) (*GuestPrograms, error) {
	spec := d.spec.Copy()
	for _, program := range guestPrograms {
		spec.Programs[program].Name = name
	}
	g := new(GuestPrograms)
	if err := spec.LoadAndAssign(g, &ebpf.CollectionOptions{MapReplacements: d.shared}); err != nil {
		return nil, explain(err)
	}
	return g, nil
}

// Close leaves attached programs running.
func (g *GuestPrograms) Close() {
	_ = errors.Join(g.FromGuest.Close(), g.FromBridge.Close(), g.ToGuest.Close(), g.ToSocket.Close())
}

// ExpectGuests makes the programs look for where each flow that arrives is delivered. It is safe for concurrent use.
func (d *Datapath) ExpectGuests() { atomic.StoreUint64(&d.host.items[0].MayTranslate, 1) }

// TunnelKind is "enum tunnel" of tunnels.h.
type TunnelKind uint32

// The kinds.
const (
	VXLAN TunnelKind = 1 + iota
	Geneve
	IPInIP
	GRE
)

// TunnelEnd is where a tunnel's packets leave the host, and reach it.
type TunnelEnd struct {
	Local    netip.Addr
	Protocol uint8
	Port     uint16 // to which both ends send, if the protocol is UDP
}

// SetTunnels replaces the tunnels whose packets the programs look into. It may run beside other methods, but not beside itself.
func (d *Datapath) SetTunnels(tunnels map[TunnelEnd]TunnelKind) (err error) {
	ends := d.shared[bpfMapTunnelEnds]
	for end := range d.tunnels {
		if tunnels[end] == 0 {
			_ = ends.Delete(end.key()) // the map may have been full
		}
	}
	for end, kind := range tunnels {
		if d.tunnels[end] == kind {
			continue
		}
		putErr := ends.Put(end.key(), kind)
		if errors.Is(putErr, unix.E2BIG) {
			putErr = fmt.Errorf("the host has %d pairs of an address and a kind of tunnel, and there is room for %d", len(tunnels), ends.MaxEntries())
		}
		if putErr != nil {
			err = putErr
		}
	}
	d.tunnels = tunnels
	atomic.StoreUint64(&d.host.items[0].HasTunnels, uint64(min(len(tunnels), 1)))
	return err
}

func (e TunnelEnd) key() bpfTunnelEnd {
	return bpfTunnelEnd{Local: addressKey(e.Local), Protocol: uint16(e.Protocol), Port: swapToNetwork(e.Port)}
}

// swapToNetwork turns a port into the network's byte order, or back.
func swapToNetwork(port uint16) uint16 {
	return binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(make([]byte, 0, 2), port))
}
