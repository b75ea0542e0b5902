package pipeline

import (
	"bytes"
	"hash/maphash"
	"time"

	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

// A mirror holds the flows of a switch, by their keys. A controller has half a million, so
// they lie in flat arrays with no pointers for the garbage collector to follow.
type mirror struct {
	entries []entry
	keys    []byte // the packed keys of the entries, in the same order
	// index leads from the hash of a key to its entry. After a collision, a key takes the next free number.
	index map[uint32]int32
}

// An entry is one flow of a mirror.
type entry struct {
	body
	pass       uint32 // the last Table.pass that met it
	added      uint32 // when it was added or renewed, in Unix seconds
	lane       uint32 // the index in Table.lanes of the lane that it counts, or noLane
	start, end uint32 // where its key is in mirror.keys
	bytes      uint64 // its counter at the last Load
}

const noLane = 0

func (e *entry) age(now time.Time) time.Duration { return now.Sub(time.Unix(int64(e.added), 0)) }

// A body is what two flows with the same key can differ in.
type body struct {
	openflow.Instructions
	idleTimeout, hardTimeout uint16
	reportRemoval            bool
	own                      bool // it is Parley's
}

func bodyOf(f *openflow.Flow) body {
	return body{f.Instructions, f.IdleTimeout, f.HardTimeout, f.ReportRemoval, isOwn(f)}
}

func isOwn(f *openflow.Flow) bool { return f.Cookie == Cookie && f.Table < Tables }

var seed = maphash.MakeSeed()

func (m *mirror) keyOf(e *entry) openflow.Packed { return m.keys[e.start:e.end] }

// locate returns the entry with a key, or else nil and where in the index it belongs.
func (m *mirror) locate(key openflow.Packed) (*entry, uint32) {
	for hash := uint32(maphash.Bytes(seed, key)); ; hash++ {
		i, taken := m.index[hash]
		if !taken {
			return nil, hash
		}
		if e := &m.entries[i]; bytes.Equal(m.keyOf(e), key) {
			return e, hash
		}
	}
}

// find returns nil if there is no such flow. The pointer is valid until the next add or prune.
func (m *mirror) find(key *openflow.FlowKey) *entry {
	// The key is packed into the spare capacity of m.keys, which is kept so that the next call allocates nothing.
	used := len(m.keys)
	extended := key.Pack(m.keys)
	m.keys = extended[:used]
	e, _ := m.locate(extended[used:])
	return e
}

// add takes a key that find has not found.
func (m *mirror) add(key *openflow.FlowKey) *entry {
	start := len(m.keys)
	m.keys = key.Pack(m.keys)
	return m.insert(entry{start: uint32(start), end: uint32(len(m.keys))})
}

// insert takes an entry whose key is already in m.keys.
func (m *mirror) insert(e entry) *entry {
	_, hash := m.locate(m.keyOf(&e))
	m.index[hash] = int32(len(m.entries))
	m.entries = append(m.entries, e)
	return &m.entries[len(m.entries)-1]
}

// prune removes the entries that are gone, and packs the others in place. It calls gone once for each entry.
func (m *mirror) prune(gone func(*entry) bool) {
	entries, keys := m.entries, m.keys
	firstGone := 0
	for firstGone < len(entries) && !gone(&entries[firstGone]) {
		firstGone++
	}
	if firstGone == len(entries) {
		return
	}
	m.entries, m.keys = entries[:0], keys[:0]
	clear(m.index)
	for i, e := range entries {
		if i == firstGone || i > firstGone && gone(&entries[i]) {
			continue
		}
		key := keys[e.start:e.end]
		e.start = uint32(len(m.keys))
		m.keys = append(m.keys, key...)
		e.end = uint32(len(m.keys))
		m.insert(e)
	}
}
