package store

import (
	"encoding/json"
	"maps"
	"time"

	"github.com/parley-sdn/parley/document"
)

// An update is a write that has been decided on.
type update struct {
	documents []mutation // of the documents' own keys
	next      contents   // what etcd is to have afterwards
}

// update returns the update that makes a change and puts a set in force. The history gets a
// record only if the set in force changes.
func (snap *snapshot) update(now time.Time, c Change, admitted set) update {
	u := update{next: contents{maps.Clone(snap.versions), admitted, snap.history}}
	stamp := snap.versions.nextStamp(now)
	accept := func(id document.ID, text string) {
		if snap.versions[id].text != text {
			u.next.versions[id] = version{stamp, text}
		}
	}
	for _, id := range c.Delete {
		u.documents = append(u.documents, deleteKey(documentKey(id)))
		accept(id, "")
	}
	for _, doc := range c.Put {
		if snap.stored[doc.ID] != doc.Text {
			u.documents = append(u.documents, putKey(documentKey(doc.ID), doc.Text))
			accept(doc.ID, doc.Text)
		}
	}
	for _, id := range snap.withdrawn() {
		u.next.versions[id] = version{stamp, u.next.versions[id].text}
	}
	edits := snap.lastGood().editsTo(admitted)
	for _, e := range edits { // these include direct writes that come into force
		accept(e.ID, e.After)
	}
	if len(edits) > 0 {
		u.next.history = extend(snap.history, Record{Time: now, Cause: c.cause, Author: c.Author}, stamp, edits)
	}
	u.next.versions.forgetOldDeletions()
	return u
}

// mutations returns what takes etcd from the snapshot to an update's contents. The changes must be
// made all at once. The uploads are texts that nothing refers to until then, so they may go ahead.
func (snap *snapshot) mutations(u update) (uploads, changes []mutation) {
	uploads, changes = snap.historyMutations(u.next.history)
	changes = append(changes, u.documents...)
	changes = append(changes, snap.stampMutations(u.next.versions)...)
	manifest, texts := u.next.admitted.encode()
	changes = append(changes, putKey(admittedKey, manifest))
	for sum, text := range texts {
		if snap.texts[sum] != text {
			uploads = append(uploads, putKey(textPrefix+sum, text))
		}
	}
	for sum := range snap.texts {
		if _, needed := texts[sum]; !needed {
			changes = append(changes, deleteKey(textPrefix+sum))
		}
	}
	return uploads, changes
}

func (snap *snapshot) historyMutations(next []storedRecord) (uploads, changes []mutation) {
	before, after := byNumber(snap.history), byNumber(next)
	for _, r := range snap.history {
		if _, kept := after[r.Number]; !kept {
			changes = append(changes, deleteKey(recordKey(r.Number)), deletePrefix(pastFolder(r.Number)))
		}
	}
	for _, r := range next {
		if before[r.Number].isSame(r) {
			continue
		}
		changes = append(changes, putKey(recordKey(r.Number), r.encoded))
		for key, text := range r.past {
			uploads = append(uploads, putKey(key, text))
		}
	}
	return uploads, changes
}

func (snap *snapshot) stampMutations(next versions) (changes []mutation) {
	for id := range snap.stamps {
		if _, kept := next[id]; !kept {
			changes = append(changes, deleteKey(stampKey(id)))
		}
	}
	for id, v := range next {
		if stamp := v.stored(); stamp != snap.stamps[id] {
			encoded, _ := json.Marshal(stamp) // a number and a string always encode
			changes = append(changes, putKey(stampKey(id), string(encoded)))
		}
	}
	return changes
}
