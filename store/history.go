package store

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/parley-sdn/parley/document"
)

// These bound the room that the history takes in etcd. The oldest records go first.
const (
	keptRecords = 1000
	keptBytes   = 128 << 20 // of the texts that the records replaced
)

// Cause says what made a change.
type Cause string

// The causes.
const (
	Applied    Cause = "apply"
	RolledBack Cause = "rollback"
	Expired    Cause = "expiry"
	Recovered  Cause = "recovery" // etcd had lost everything, and a controller still had the documents
	Direct     Cause = "etcd"     // a write that did not go through Parley
)

// Record is one change of the set in force. Each has its own key in etcd, and so outlasts compaction.
type Record struct {
	Number    int64     `json:"number"` // from 1
	Time      time.Time `json:"time"`
	Cause     Cause     `json:"cause"`
	Author    string    `json:"author,omitempty"`
	Documents []Touched `json:"documents"`
}

// Touched is a document that a Record created, updated or deleted.
type Touched struct {
	document.ID
	Created bool `json:"created,omitempty"`
	Deleted bool `json:"deleted,omitempty"`
}

// A storedRecord is the JSON of a Record in etcd.
type storedRecord struct {
	Version int `json:"version"`
	Record
	// Bytes counts the texts that this record and all before it have replaced.
	Bytes int64 `json:"bytes"`
}

// Numbers in keys are padded with zeros, so that etcd's order of keys is the order of the records.
func recordKey(number int64) string  { return fmt.Sprintf("%s%012d", historyPrefix, number) }
func pastFolder(number int64) string { return fmt.Sprintf("%s%012d/", pastPrefix, number) }

// records decodes the answer to a read of the history. A damaged record keeps its place in the
// list: it has the Number from its key, and a Version of 0.
func records(reply *etcdserverpb.ResponseOp) (list []storedRecord) {
	for _, kv := range reply.GetResponseRange().GetKvs() {
		var r storedRecord
		if json.Unmarshal(kv.Value, &r) != nil || r.Version != formatVersion {
			r = storedRecord{}
		}
		r.Number, _ = strconv.ParseInt(strings.TrimPrefix(string(kv.Key), historyPrefix), 10, 64)
		list = append(list, r)
	}
	return list
}

// record prepares the history's entry for putting next in force. It returns the texts that next
// replaces, by the keys to keep them under, and the operations that add the record.
// There are no operations if next is already in force.
func (snap *snapshot) record(r Record, next set) (past map[string]string, ops []clientv3.Op) {
	before := snap.admitted
	if snap.damage != nil {
		before = snap.stored
	}
	r.Number = snap.newest.Number + 1
	r.Time = time.Now().UTC()
	r.Cause = cmp.Or(r.Cause, Applied)
	past = map[string]string{}
	bytes := snap.newest.Bytes
	for _, e := range before.editsTo(next) {
		r.Documents = append(r.Documents, Touched{ID: e.ID, Created: e.Before == "", Deleted: e.After == ""})
		if e.Before != "" {
			past[pastFolder(r.Number)+e.String()] = e.Before
			bytes += int64(len(e.Before))
		}
	}
	if len(r.Documents) == 0 {
		return past, nil
	}
	newest := storedRecord{Version: formatVersion, Record: r, Bytes: bytes}
	encoded, _ := json.Marshal(newest) // it has nothing that could fail
	ops = append(ops, clientv3.OpPut(recordKey(r.Number), string(encoded)))
	return past, append(ops, snap.trimHistory(newest)...)
}

// trimHistory returns the operations that delete the old records for which a new one leaves no room.
func (snap *snapshot) trimHistory(newest storedRecord) []clientv3.Op {
	var firstKept int64
	for _, old := range snap.oldest {
		if newest.Number-old.Number >= keptRecords || newest.Bytes-old.Bytes > keptBytes {
			firstKept = old.Number + 1
		}
	}
	if firstKept == 0 {
		return nil
	}
	return []clientv3.Op{
		clientv3.OpDelete(historyPrefix, clientv3.WithRange(recordKey(firstKept))),
		clientv3.OpDelete(pastPrefix, clientv3.WithRange(pastFolder(firstKept))),
	}
}
