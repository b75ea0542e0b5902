package feedback

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/loop/packet"
)

var key = []byte("key")

func message(source, destination string) Message {
	return Message{
		Stamp: 1e18, Rate: 5e6, Receiver: IDOf("h"), Service: IDOf("dfs"), Bits: 24,
		Packet: packet.Packet{Source: netip.MustParseAddr(source), Destination: netip.MustParseAddr(destination), Protocol: 6, DSCP: 8, SourcePort: 1, DestinationPort: 2},
	}
}

func TestOnlyAnUntouchedMessageOpens(t *testing.T) {
	for _, m := range []Message{message("10.0.0.1", "10.8.0.7"), message("fd00::1", "fd00::2")} {
		sealed := m.Seal(key)
		if got, ok := Open(key, sealed); !ok || got != m {
			t.Errorf("%+v came back as %+v, %v", m, got, ok)
		}
		if _, ok := Open([]byte("other"), sealed); ok {
			t.Error("it opened with another key")
		}
		if _, ok := Open(nil, m.Seal(nil)); ok {
			t.Error("it opened at an agent that has no key yet")
		}
		for bit := range 8 * len(sealed) {
			changed := bytes.Clone(sealed)
			changed[bit/8] ^= 1 << (bit % 8)
			if _, ok := Open(key, changed); ok {
				t.Errorf("it opened with bit %d changed", bit)
			}
		}
	}
}

func TestReplaysAreRefused(t *testing.T) {
	const second, hour = int64(time.Second), int64(time.Hour)
	var g Guard
	for _, step := range []struct {
		what                string
		receiver            ID
		stamp, now, started int64
		admitted            bool
	}{
		{"the first", 1, 5 * hour, 5 * hour, 0, true},
		{"the same again", 1, 5 * hour, 5 * hour, 0, false},
		{"an earlier one", 1, 5*hour - 1, 5 * hour, 0, false},
		{"another receiver's, with a slow clock", 2, 5*hour - second, 5 * hour, 0, true},
		{"an old one that never arrived", 1, 5*hour + 1, 6 * hour, 0, false},
		{"one from before a restart", 3, 6*hour - second, 6 * hour, 6*hour - 1, false},
		{"one from the future", 1, 7 * hour, 6 * hour, 0, false},
		{"one after the clocks were set back", 1, NextStamp(5*hour, hour), hour, 0, true},
		{"the next within a tick of the clock", 1, NextStamp(hour, hour), hour, 0, true},
	} {
		if g.Admit(Message{Receiver: step.receiver, Stamp: step.stamp}, step.now, step.started) != step.admitted {
			t.Errorf("%s: admitted is not %v", step.what, step.admitted)
		}
	}
}

func FuzzOpen(f *testing.F) {
	f.Add(message("10.0.0.1", "10.8.0.7").Seal(key)[:bodySize])
	f.Fuzz(func(t *testing.T, body []byte) {
		if m, ok := Open(key, append(bytes.Clone(body), mac(key, body)...)); ok && (m.Rate < 0 || !m.Prefix().Contains(m.Packet.Destination)) {
			t.Errorf("opened %+v", m)
		}
	})
}
