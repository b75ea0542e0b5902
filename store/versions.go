package store

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/parley-sdn/parley/document"
)

// keptDeletions is how many of the changes that deleted something are remembered. A controller that
// has missed more than these may bring a deleted document back. Changes are counted, not documents,
// so that no single change can push out its own deletions.
const keptDeletions = 1000

// A version is the last accepted change of one document.
type version struct {
	// stamp is the time of the change in Unix nanoseconds, raised if need be above every stamp
	// that its writer knew. So clocks matter only between writers that knew nothing of each other.
	stamp int64
	text  string // empty for a deletion
}

// versions holds a version of each document that exists, and of those that were deleted lately.
type versions map[document.ID]version

// nextStamp returns the stamp for a change that is made now.
func (v versions) nextStamp(now time.Time) int64 { return max(now.UnixNano(), v.latest()+1) }

func (v versions) latest() (stamp int64) {
	for _, each := range v {
		stamp = max(stamp, each.stamp)
	}
	return stamp
}

// texts returns the documents that exist.
func (v versions) texts() set {
	s := set{}
	for id, each := range v {
		if each.text != "" {
			s[id] = each.text
		}
	}
	return s
}

// merge returns the later version of each document, and lists the documents for which that is
// the other's. Between equal stamps, v wins.
func (v versions) merge(other versions) (merged versions, taken []document.ID) {
	merged = versions{}
	maps.Copy(merged, v)
	for id, theirs := range other {
		if own, known := v[id]; !known || theirs.stamp > own.stamp {
			merged[id] = theirs
			taken = append(taken, id)
		}
	}
	merged.forgetOldDeletions()
	// Leave out the deletions that are too old to keep, unless v has the document. They would be taken again each time.
	return merged, slices.DeleteFunc(taken, func(id document.ID) bool {
		_, known := v[id]
		_, kept := merged[id]
		return !known && !kept
	})
}

func (v versions) forgetOldDeletions() {
	var stamps []int64
	for _, each := range v {
		if each.text == "" {
			stamps = append(stamps, each.stamp)
		}
	}
	slices.Sort(stamps)
	stamps = slices.Compact(stamps)
	if len(stamps) <= keptDeletions {
		return
	}
	oldestKept := stamps[len(stamps)-keptDeletions]
	maps.DeleteFunc(v, func(_ document.ID, each version) bool { return each.text == "" && each.stamp < oldestKept })
}

// A storedStamp is the JSON of a version in etcd. The text is in the set in force, or, if a
// recovery could not put it in force, under the document's own key.
type storedStamp struct {
	Stamp  int64  `json:"stamp"`
	Digest string `json:"digest"`
}

func (v version) stored() storedStamp { return storedStamp{v.stamp, digest(v.text)} }

// stamps decodes the keys under stampPrefix. A damaged one counts as the oldest possible.
func (k keyspace) stamps() map[document.ID]storedStamp {
	found := map[document.ID]storedStamp{}
	for _, kind := range kinds {
		prefix := stampKey(document.ID{Kind: kind})
		for _, kv := range k.under(prefix) {
			var s storedStamp
			if json.Unmarshal(kv.Value, &s) != nil {
				s = storedStamp{}
			}
			found[document.ID{Kind: kind, Name: strings.TrimPrefix(string(kv.Key), prefix)}] = s
		}
	}
	return found
}

// findVersions returns the version of each document. Its stamp comes from stampPrefix or,
// if a release that keeps no stamps made the change, from the history.
func (snap *snapshot) findVersions() versions {
	inForce := snap.lastGood()
	v := versions{}
	for id, text := range inForce {
		v[id] = version{startOf(snap.history), text}
	}
	for id, s := range snap.stamps {
		text := inForce[id]
		if snap.stored[id] != text && s.Digest == digest(snap.stored[id]) {
			text = snap.stored[id]
		}
		v[id] = version{s.Stamp, text}
	}
	// A release that writes no stamps still writes records, and the stamps follow from those.
	stamp := v.latest()
	for _, r := range unstamped(snap.history) {
		if r.Cause == Recovered { // that release wrote back what it held, which may be older than the record
			continue
		}
		stamp = max(r.Time.UnixNano(), stamp+1)
		for _, t := range r.Documents {
			v[t.ID] = version{stamp, inForce[t.ID]}
		}
	}
	v.forgetOldDeletions()
	return v
}

// withdrawn lists the documents whose stamped change a recovery could not put in force, and a direct write
// has since undone. That leaves the set in force as it is, but needs a new stamp, or a recovery could redo the change.
func (snap *snapshot) withdrawn() (ids []document.ID) {
	for id, s := range snap.stamps {
		v := snap.versions[id]
		isDamaged := s.Digest == ""
		if !isDamaged && v.stamp == s.Stamp && v.text == snap.stored[id] && s.Digest != digest(v.text) {
			ids = append(ids, id)
		}
	}
	return ids
}

// startOf returns the stamp of a document whose last change is older than all of a history.
func startOf(history []storedRecord) int64 {
	if len(history) == 0 || history[0].Number == 1 || history[0].Version == 0 {
		return 0
	}
	return history[0].Time.UnixNano()
}

// unstamped returns the records after the last one with a stamp. Earlier changes need not be
// worked out from their records, since a write with a stamp stores the stamps of all documents.
func unstamped(history []storedRecord) []storedRecord {
	first := len(history)
	for first > 0 && history[first-1].Stamp == 0 {
		first--
	}
	return history[first:]
}
