package pipeline

import (
	"math/rand/v2"
	"testing"

	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

func TestAMirrorAgreesWithAMap(t *testing.T) {
	m, want, random := mirror{index: map[uint32]int32{}}, map[openflow.FlowKey]uint64{}, rand.New(rand.NewPCG(1, 1))
	for step := range uint64(5000) {
		key := openflow.FlowKey{Priority: uint16(random.IntN(20)), Match: openflow.Match{InPort: uint32(random.IntN(3)), EthType: uint16(random.IntN(2))}}
		switch e := m.find(&key); {
		case (e == nil) != (want[key] == 0) || e != nil && (e.bytes != want[key] || m.keyOf(e).Key() != key) || len(m.entries) != len(want):
			t.Fatalf("step %d: %+v has %+v, and should have %d", step, key, e, want[key])
		case e == nil:
			m.add(&key).bytes, want[key] = step+1, step+1
		case step%10 == 0:
			m.prune(func(e *entry) (gone bool) {
				gone = random.IntN(20) == 0
				if gone {
					delete(want, m.keyOf(e).Key())
				}
				return gone
			})
		}
	}
}
