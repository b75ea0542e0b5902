package datapath

import (
	"context"
	"encoding/binary"
	"math"
	"time"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"

	"github.com/parley-sdn/parley/hostagent/internal/feedback"
	"github.com/parley-sdn/parley/internal/packet"
	"github.com/parley-sdn/parley/units"
)

// Sample is a packet whose sender should be told a rate.
type Sample struct {
	Packet  packet.Packet
	Service feedback.ID
	Rate    units.Rate    // Unlimited frees it
	Age     time.Duration // since the packet arrived
}

// Samples calls handle for each sample until ctx ends.
func (d *Datapath) Samples(ctx context.Context, handle func(Sample)) error {
	return d.drain(ctx, bpfMapSamples, func(record []byte) {
		var s bpfSample
		copy(unsafe.Slice((*byte)(unsafe.Pointer(&s)), unsafe.Sizeof(s)), record)
		rate := units.Unlimited
		if s.Rate != math.MaxUint64 {
			rate = units.Rate(8 * s.Rate)
		}
		t := s.Flow.Transport
		handle(Sample{
			Service: feedback.ID(s.Service), Rate: rate, Age: kernelTime() - time.Duration(s.At),
			Packet: packet.Packet{
				Source: s.Flow.Source.addr(), Destination: s.Flow.Destination.addr(), Protocol: uint8(t.Protocol), DSCP: uint8(s.Flow.Dscp),
				SourcePort: fromNetwork(t.SourcePort), DestinationPort: fromNetwork(t.DestinationPort),
			},
		})
	})
}

func fromNetwork(port uint16) uint16 {
	return binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(make([]byte, 0, 2), port))
}

// Feedback calls handle for each message that arrives until ctx ends. It must not keep the slice.
func (d *Datapath) Feedback(ctx context.Context, handle func([]byte)) error {
	return d.drain(ctx, bpfMapFeedback, handle)
}

func (d *Datapath) drain(ctx context.Context, ring string, handle func([]byte)) error {
	reader, err := ringbuf.NewReader(d.shared[ring])
	if err != nil {
		return err
	}
	defer reader.Close()
	defer context.AfterFunc(ctx, func() { _ = reader.Close() })()
	for record := new(ringbuf.Record); ; handle(record.RawSample) {
		if err := reader.ReadInto(record); ctx.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
	}
}
