package store

import (
	"strings"

	"go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/parley-sdn/parley/document"
)

const (
	root = "/parley/v1/"
	// admittedKey holds the manifest of the set in force. Every write of Parley's changes it.
	admittedKey = root + "admitted"
	// textPrefix holds the texts that the manifest names, each under its digest.
	textPrefix = root + "texts/"
	// historyPrefix holds the Records, each under its number.
	historyPrefix = root + "history/"
	// pastPrefix holds the texts that each Record replaced.
	pastPrefix = root + "past/"
	// memberPrefix holds the running controllers, each under a lease.
	memberPrefix = root + "controllers/"
	// epochKey holds what is added to a revision to make State.Epoch.
	epochKey = root + "epoch"
	// secretKey holds State.Secret. If it is deleted, a new one is made.
	secretKey = root + "secret"
)

var kinds = []document.Kind{document.Topology, document.Policy}

func kindPrefix(kind document.Kind) string { return root + kind.Plural() + "/" }

func documentKey(id document.ID) string { return kindPrefix(id.Kind) + id.Name }

// entries decodes the answer to a read of documents of one kind.
func entries(kind document.Kind, reply *etcdserverpb.ResponseOp) (found []Entry) {
	for _, kv := range reply.GetResponseRange().GetKvs() {
		id := document.ID{Kind: kind, Name: strings.TrimPrefix(string(kv.Key), kindPrefix(kind))}
		found = append(found, Entry{id, string(kv.Value), kv.ModRevision})
	}
	return found
}
