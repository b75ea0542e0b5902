package feedback

import "time"

// window is how far two agents' clocks may drift apart while no controller sets them.
const window = int64(30 * time.Second)

// NextStamp returns the stamp that follows last. It goes back only with a clock that was set back.
func NextStamp(last, now int64) int64 {
	if last < now || last > now+window {
		return now
	}
	return last + 1
}

// Guard lets each message pass once. The zero value is ready.
type Guard struct{ latest map[ID]int64 }

// Admit reports whether an authentic message is recent, and newer than the last
// from its receiver. The guard knows nothing of the time before started.
func (g *Guard) Admit(m Message, now, started int64) bool {
	latest := g.latest[m.Receiver]
	isRecent := max(now-window, started) <= m.Stamp && m.Stamp <= now+window
	clockWasSetBack := latest > now+window
	isNew := m.Stamp > latest || clockWasSetBack
	if !isRecent || !isNew {
		return false
	}
	if g.latest == nil {
		g.latest = map[ID]int64{}
	}
	g.latest[m.Receiver] = m.Stamp
	return true
}
