package wire

import (
	"cmp"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/units"
)

// FromDuplex encodes rates as the lower of them, which is safe for a peer that knows no
// directions, and as a message that is nil unless they differ.
func FromDuplex(d units.Duplex) (lower int64, byDirection *agentpb.Duplex) {
	if !d.IsSymmetric() {
		byDirection = &agentpb.Duplex{TxBps: int64(d[0]), RxBps: int64(d[1])}
	}
	return int64(d.Lower()), byDirection
}

// ToDuplex decodes what FromDuplex returns.
func ToDuplex(lower int64, byDirection *agentpb.Duplex) units.Duplex {
	return units.Duplex{units.Rate(cmp.Or(byDirection.GetTxBps(), lower)), units.Rate(cmp.Or(byDirection.GetRxBps(), lower))}
}

// Capacities returns what a host's machine shares divide.
func Capacities(c *agentpb.Config) units.Duplex {
	return ToDuplex(c.GetCapacityBps(), c.GetCapacities())
}
