package controller

import (
	"sync"

	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/store"
)

// An inbox holds the newest message from each source until the loop takes it. So
// it is bounded, and no source ever waits for a round.
type inbox struct {
	urgent signal // asks the loop for a round at once

	mu sync.Mutex
	// Sources fill pending while the loop reads taken. The two swap, so that their maps are reused.
	pending, taken batch
}

// A batch is all that has come in between two rounds.
type batch struct {
	state    *store.State                      // nil if there is no new one
	reports  map[string]message[site.Report]   // by host
	readings map[uint64]message[*site.Reading] // by the switch's DPID
	digests  map[string]*peerpb.Digest         // by the name of the controller that sent it
}

type message[T any] struct {
	body   T
	urgent bool // this message was urgent, or one that it replaced was
}

// A signal wakes one goroutine. Several in a row count as one.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func newInbox() *inbox {
	return &inbox{urgent: newSignal(), pending: newBatch(), taken: newBatch()}
}

func newBatch() batch {
	return batch{
		reports:  map[string]message[site.Report]{},
		readings: map[uint64]message[*site.Reading]{},
		digests:  map[string]*peerpb.Digest{},
	}
}

// take empties the inbox. The batch is valid only until the next call.
func (in *inbox) take() batch {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.pending, in.taken = in.taken, in.pending
	in.pending.state = nil
	clear(in.pending.reports)
	clear(in.pending.readings)
	clear(in.pending.digests)
	return in.taken
}

func (in *inbox) post(urgent bool, add func(*batch)) {
	in.mu.Lock()
	defer in.mu.Unlock()
	add(&in.pending)
	if urgent {
		in.urgent.raise()
	}
}

func (in *inbox) postState(s store.State) {
	in.post(true, func(b *batch) { b.state = &s })
}

func (in *inbox) postReport(host string, r site.Report, urgent bool) {
	in.post(urgent, func(b *batch) { b.reports[host] = message[site.Report]{r, urgent || b.reports[host].urgent} })
}

func (in *inbox) postReading(dpid uint64, r *site.Reading, urgent bool) {
	in.post(urgent, func(b *batch) { b.readings[dpid] = message[*site.Reading]{r, urgent || b.readings[dpid].urgent} })
}

func (in *inbox) postDigest(sender string, d *peerpb.Digest) {
	in.post(true, func(b *batch) { b.digests[sender] = d })
}
