package store

import (
	"maps"
	"slices"
	"time"

	"github.com/parley-sdn/parley/document"
)

// contents is what a controller holds of etcd, and can give back to it. It is not changed once it is made.
type contents struct {
	versions versions
	admitted set            // the last good set
	history  []storedRecord // the oldest first; its last record made admitted
}

// recovery returns the update that gives etcd what a controller holds and etcd lacks, or false if
// there is nothing. It never replaces a later version, so controllers may recover in any order.
func (snap *snapshot) recovery(now time.Time, held contents) (update, bool) {
	merged, lost := snap.versions.merge(held.versions)
	if len(lost) == 0 {
		return update{}, false
	}
	u := update{next: contents{versions: merged, admitted: snap.lastGood(), history: snap.history}}
	for _, id := range lost {
		u.documents = append(u.documents, snap.restore(id, merged[id].text)...)
	}
	history, isContinued := continueHistory(snap.history, held.history)
	if isContinued {
		u.next.history = history
		u.next.admitted = held.admitted
	} else if maps.Equal(merged.texts(), snap.versions.texts()) {
		return u, true // only stamps were lost
	}
	admitted := admittedAfterMerge(merged.texts(), u.next.admitted, held.admitted)
	r := Record{Cause: Recovered, Time: now}
	u.next.history = extend(u.next.history, r, merged.nextStamp(now), u.next.admitted.editsTo(admitted))
	u.next.admitted = admitted
	return u, true
}

// restore returns the mutation, if one is needed, that puts a lost text under a document's key. An empty text is a lost deletion.
//
// A direct write has no stamp until a controller records it. One in an etcd that Parley has never
// written to was made after the loss, and stays. One in a restored etcd is taken to be from the backup.
func (snap *snapshot) restore(id document.ID, text string) []mutation {
	stored, exists := snap.stored[id]
	wasEmptied := snap.mark == mark{}
	switch {
	case exists && wasEmptied:
		return nil
	case exists && text == "":
		return []mutation{deleteKey(documentKey(id))}
	case stored != text:
		return []mutation{putKey(documentKey(id), text)}
	}
	return nil
}

// admittedAfterMerge returns the set to put in force: the merged one, if it can be admitted. Two
// sets that were each good may overbook together. The larger of the two then stays in force, since
// the smaller is likely a fresh start, and the rest is reported like a bad direct write.
func admittedAfterMerge(merged, inEtcd, held set) set {
	if maps.Equal(merged, inEtcd) || maps.Equal(merged, held) {
		return merged
	}
	if _, err := merged.admit(nil); err == nil {
		return merged
	}
	if held.bytes() > inEtcd.bytes() {
		return held
	}
	return inEtcd
}

// continueHistory returns etcd's history with the later records that a controller holds. It returns
// false if there are none, or if the two histories have diverged: each record builds on the one before, so they cannot be mixed.
func continueHistory(inEtcd, held []storedRecord) ([]storedRecord, bool) {
	// A recovery that changed nothing gives way to the records of a controller that comes later and has more.
	for len(inEtcd) > 0 && newest(inEtcd).Cause == Recovered && len(newest(inEtcd).Documents) == 0 {
		inEtcd = inEtcd[:len(inEtcd)-1]
	}
	if len(held) == 0 {
		return nil, false
	}
	if len(inEtcd) == 0 {
		return held, true
	}
	last := newest(inEtcd)
	if last.Number < held[0].Number && last.Time.Before(held[0].Time) {
		return held, true // the backup is older than all that is kept
	}
	shared := slices.IndexFunc(held, last.isSame)
	if shared < 0 || shared == len(held)-1 {
		return nil, false
	}
	return slices.Concat(inEtcd, held[shared+1:]), true
}
