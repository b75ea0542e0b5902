package store

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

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
	Recovered  Cause = "recovery" // etcd had lost documents that a controller still held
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
	// Stamp is that of the change. It is 0 in the records of a release that keeps no stamps.
	Stamp int64 `json:"stamp,omitempty"`

	encoded string            // the JSON itself
	past    map[string]string // the texts that it replaced, by their keys; nil if they are not at hand
}

func (r storedRecord) isSame(other storedRecord) bool {
	return r.Number == other.Number && r.encoded == other.encoded
}

// newest returns the last record of a history, or a zero one.
func newest(history []storedRecord) storedRecord {
	if len(history) == 0 {
		return storedRecord{}
	}
	return history[len(history)-1]
}

func byNumber(history []storedRecord) map[int64]storedRecord {
	found := make(map[int64]storedRecord, len(history))
	for _, r := range history {
		found[r.Number] = r
	}
	return found
}

// Numbers in keys are padded with zeros, so that etcd's order of keys is the order of the records.
func recordKey(number int64) string  { return fmt.Sprintf("%s%012d", historyPrefix, number) }
func pastFolder(number int64) string { return fmt.Sprintf("%s%012d/", pastPrefix, number) }

func pastKey(number int64, id document.ID) string { return pastFolder(number) + id.String() }

// records decodes the history, the oldest record first. A damaged record keeps its place in the
// list: it has the Number from its key, and a Version of 0.
func (k keyspace) records() (list []storedRecord) {
	for _, kv := range k.under(historyPrefix) {
		var r storedRecord
		if json.Unmarshal(kv.Value, &r) != nil || r.Version != formatVersion {
			r = storedRecord{}
		}
		r.Number, _ = strconv.ParseInt(strings.TrimPrefix(string(kv.Key), historyPrefix), 10, 64)
		r.encoded = string(kv.Value)
		list = append(list, r)
	}
	return list
}

// extend returns a history with a record of some edits added, and without the old records for which that leaves no room.
func extend(history []storedRecord, r Record, stamp int64, edits []Edit) []storedRecord {
	last := newest(history)
	r.Number = last.Number + 1
	r.Time = r.Time.UTC()
	r.Cause = cmp.Or(r.Cause, Applied)
	r.Documents = []Touched{}
	added := storedRecord{Version: formatVersion, Record: r, Bytes: last.Bytes, Stamp: stamp, past: map[string]string{}}
	for _, e := range edits {
		added.Documents = append(added.Documents, Touched{ID: e.ID, Created: e.Before == "", Deleted: e.After == ""})
		if e.Before != "" {
			added.past[pastKey(r.Number, e.ID)] = e.Before
			added.Bytes += int64(len(e.Before))
		}
	}
	encoded, _ := json.Marshal(added) // it has nothing that could fail
	added.encoded = string(encoded)
	for len(history) > 0 && (added.Number-history[0].Number >= keptRecords || added.Bytes-history[0].Bytes > keptBytes) {
		history = history[1:]
	}
	return append(slices.Clone(history), added)
}
