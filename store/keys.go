package store

import (
	"slices"
	"strings"

	"github.com/parley-sdn/parley/document"
)

// These are the keys as the store sees them. The client puts Config.Prefix before each.
const (
	root = "/parley/v1/"
	// admittedKey holds the manifest of the set in force. Every write of Parley's changes it.
	admittedKey = root + "admitted"
	// textPrefix holds the texts that the manifest names, each under its digest.
	textPrefix = root + "texts/"
	// stampPrefix holds when each document was last changed or deleted.
	stampPrefix = root + "stamps/"
	// headKey holds a random name for the last write. Unlike a revision, it cannot come up again in another etcd.
	headKey = root + "head"
	// historyPrefix holds the Records, each under its number.
	historyPrefix = root + "history/"
	// pastPrefix holds the texts that each Record replaced.
	pastPrefix = root + "past/"
	// stagingKey holds the progress of the writer that is preparing a large write.
	stagingKey = root + "staging"
	// partPrefix holds the parts of a large write. They count only while pendingKey exists.
	partPrefix = root + "parts/"
	// pendingKey holds the name of a large write that is committed, until all its parts are carried out.
	pendingKey = root + "pending"
	// probeKey is never written. It is named in a request that tests whether etcd takes writes.
	probeKey = root + "probe"
	// memberPrefix holds the running controllers, each under a lease.
	memberPrefix = root + "controllers/"
	// hostPrefix holds the hosts that have joined, each under its name.
	hostPrefix = root + "hosts/"
	// hostsStampKey holds when Parley last wrote there. It only grows, unless etcd loses data.
	hostsStampKey = root + "hosts-stamp"
	// epochKey holds what is added to a revision to make State.Epoch.
	epochKey = root + "epoch"
	// secretKey holds State.Secret. If it is deleted, a new one is made.
	secretKey = root + "secret"
)

var kinds = []document.Kind{document.Topology, document.Policy}

func kindPrefix(kind document.Kind) string { return root + kind.Plural() + "/" }

func documentKey(id document.ID) string { return kindPrefix(id.Kind) + id.Name }

func stampKey(id document.ID) string { return stampPrefix + id.String() }

func isDocumentKey(key string) bool {
	return slices.ContainsFunc(kinds, func(k document.Kind) bool { return strings.HasPrefix(key, kindPrefix(k)) })
}

// entries returns the documents of one kind, in name order.
func (k keyspace) entries(kind document.Kind) (found []Entry) {
	for _, kv := range k.under(kindPrefix(kind)) {
		id := document.ID{Kind: kind, Name: strings.TrimPrefix(string(kv.Key), kindPrefix(kind))}
		found = append(found, Entry{id, string(kv.Value), kv.ModRevision})
	}
	return found
}
