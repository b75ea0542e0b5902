package discovery

import (
	"net/netip"
	"testing"
)

var prober = Prober{2, 1, 2, 3, 4, 5}

func TestAProbeNamesItsPort(t *testing.T) {
	for _, from := range []Port{{1, 1}, {1<<64 - 1, 0xffffff00}} {
		if s, ok := prober.Read(Port{9, 9}, prober.LLDP(from)); !ok || s != (Sighting{At: Port{9, 9}, From: from}) {
			t.Errorf("%+v was read as %+v, %v", from, s, ok)
		}
		if _, ok := (Prober{2}).Read(Port{}, prober.LLDP(from)); ok {
			t.Error("another's probe was taken")
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(prober.LLDP(Port{1, 2}))
	f.Add(prober.ARP(netip.MustParseAddr("10.0.0.1")))
	f.Fuzz(func(t *testing.T, frame []byte) {
		if s, ok := prober.Read(Port{}, frame); ok && s.Address.IsValid() && s.From != (Port{}) {
			t.Errorf("read %+v", s)
		}
	})
}
