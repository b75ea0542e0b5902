package strict

import (
	"fmt"
	"strings"
	"testing"
)

func TestARangeOfAddresses(t *testing.T) {
	for text, want := range map[string]string{
		"10.0.0.20-10.0.0.24":       "[10.0.0.20/30 10.0.0.24/32]",
		"10.0.0.255 - 10.0.2.0":     "[10.0.0.255/32 10.0.1.0/24 10.0.2.0/32]",
		"0.0.0.0-255.255.255.255":   "[0.0.0.0/0]",
		"128.0.0.0-255.255.255.255": "[128.0.0.0/1]",
		"fd00::1-fd00::3":           "[fd00::1/128 fd00::2/127]",
		"10.0.0.20-24":              "range of whole addresses",
		"10.0.0.0/24-10.0.1.0/24":   "range of whole addresses",
		"10.0.0.2-10.0.0.1":         "ends before it starts",
		"10.0.0.1-fd00::1":          "one end in IPv4",
	} {
		if got := fmt.Sprint(Prefixes(text)); !strings.Contains(got, want) {
			t.Errorf("%s gives %s, want %s", text, got, want)
		}
	}
}

func FuzzPrefixes(f *testing.F) {
	f.Add("10.0.0.20-10.0.3.24")
	f.Add("::1-ffff::")
	f.Fuzz(func(t *testing.T, text string) {
		prefixes, err := Prefixes(text)
		from, to, isRange := strings.Cut(text, "-")
		if err != nil || !isRange {
			return
		}
		first, _ := Prefix(strings.TrimSpace(from))
		last, _ := Prefix(strings.TrimSpace(to))
		next := first.Addr()
		for _, p := range prefixes {
			if p.Addr() != next || p != p.Masked() {
				t.Fatalf("%s gives %v, with a gap at %v", text, prefixes, next)
			}
			next = lastOf(p).Next()
		}
		if next != last.Addr().Next() {
			t.Fatalf("%s gives %v", text, prefixes)
		}
	})
}
