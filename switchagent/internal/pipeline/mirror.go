package pipeline

import (
	"bytes"
	"hash/maphash"

	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

// A mirror holds the flows of a switch. A controller has half a million, so
// they lie in flat arrays with no pointers for the garbage collector to follow.
type mirror struct {
	entries []entry
	keys    []byte           // those of the entries, packed, in the same order
	index   map[uint32]int32 // by the hash of a key, or by the next free number after it
}

type entry struct {
	body
	pass       uint32 // the last that kept it
	added      uint32 // in Unix seconds
	lane       uint32 // in Table.lanes: whose traffic it counts, if the Table is Short
	start, end uint32 // of its key
	bytes      uint64
}

type body struct {
	openflow.Instructions
	idleTimeout, hardTimeout uint16
	own                      bool // it is Parley's
}

func bodyOf(f *openflow.Flow) body {
	return body{f.Instructions, f.IdleTimeout, f.HardTimeout, owns(f)}
}

func owns(f *openflow.Flow) bool { return f.Cookie == Cookie && f.Table < Tables }

var seed = maphash.MakeSeed()

func (m *mirror) keyOf(e *entry) openflow.Packed { return m.keys[e.start:e.end] }

// locate returns the entry with a key, or else where in the index it belongs.
func (m *mirror) locate(key openflow.Packed) (*entry, uint32) {
	for hash := uint32(maphash.Bytes(seed, key)); ; hash++ {
		if i, taken := m.index[hash]; !taken {
			return nil, hash
		} else if e := &m.entries[i]; bytes.Equal(m.keyOf(e), key) {
			return e, hash
		}
	}
}

// find returns nil if there is no such flow. An entry moves with the next add or prune.
func (m *mirror) find(key *openflow.FlowKey) *entry {
	packed := key.Pack(m.keys)
	m.keys = packed[:len(m.keys)] // the room is kept
	e, _ := m.locate(packed[len(m.keys):])
	return e
}

// add takes a key that find has not found.
func (m *mirror) add(key *openflow.FlowKey) *entry {
	start := len(m.keys)
	m.keys = key.Pack(m.keys)
	return m.enter(entry{start: uint32(start), end: uint32(len(m.keys))})
}

func (m *mirror) enter(e entry) *entry {
	_, hash := m.locate(m.keyOf(&e))
	m.index[hash], m.entries = int32(len(m.entries)), append(m.entries, e)
	return &m.entries[len(m.entries)-1]
}

// prune removes the entries that are gone.
func (m *mirror) prune(gone func(*entry) bool) {
	all, first := m.entries, 0
	for first < len(all) && !gone(&all[first]) {
		first++
	}
	if first == len(all) {
		return
	}
	keys := m.keys
	m.entries, m.keys = all[:0], keys[:0]
	clear(m.index)
	for i, e := range all {
		if i < first || i > first && !gone(&all[i]) {
			key := keys[e.start:e.end]
			e.start, m.keys = uint32(len(m.keys)), append(m.keys, key...)
			e.end = uint32(len(m.keys))
			m.enter(e)
		}
	}
}
