package controller

import (
	"sync"

	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/store"
)

// An inbox holds the newest word from each source until the loop takes it. So
// it is bounded, and no source ever waits for a round.
type inbox struct {
	urgent signal

	mu          sync.Mutex
	mail, taken mail
}

type mail struct {
	state    *store.State
	reports  map[string]letter[site.Report]
	readings map[uint64]letter[*site.Reading]
	digests  map[string]*peerpb.Digest
}

type letter[T any] struct {
	body   T
	urgent bool // it was, or one that it replaced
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
	return &inbox{urgent: newSignal(), mail: newMail(), taken: newMail()}
}

func newMail() mail {
	return mail{reports: map[string]letter[site.Report]{}, readings: map[uint64]letter[*site.Reading]{}, digests: map[string]*peerpb.Digest{}}
}

// take returns what is good until the next call.
func (in *inbox) take() mail {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.mail, in.taken = in.taken, in.mail
	in.mail.state = nil
	clear(in.mail.reports)
	clear(in.mail.readings)
	clear(in.mail.digests)
	return in.taken
}

func (in *inbox) post(urgent bool, add func(*mail)) {
	in.mu.Lock()
	defer in.mu.Unlock()
	add(&in.mail)
	if urgent {
		in.urgent.raise()
	}
}

func (in *inbox) setState(s store.State) {
	in.post(true, func(m *mail) { m.state = &s })
}

func (in *inbox) report(host string, r site.Report, urgent bool) {
	in.post(urgent, func(m *mail) { m.reports[host] = letter[site.Report]{r, urgent || m.reports[host].urgent} })
}

func (in *inbox) read(dpid uint64, r *site.Reading, urgent bool) {
	in.post(urgent, func(m *mail) { m.readings[dpid] = letter[*site.Reading]{r, urgent || m.readings[dpid].urgent} })
}

func (in *inbox) hear(sender string, d *peerpb.Digest) {
	in.post(true, func(m *mail) { m.digests[sender] = d })
}
