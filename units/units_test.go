package units

import (
	"math"
	"strings"
	"testing"
	"time"
)

func TestParseRate(t *testing.T) {
	for want, spellings := range map[Rate][]string{
		100 * Mbit: {
			"100Mbit", "100mbit", "100 Mbit/s", "100Mb/s", "100Mbps", "100M", "0.1Gbit",
			"12.5MB/s", "12.5MBps", "100MBIT", " 100000kbit ", "1e8bit", "100\u00a0Mbit",
		},
		400 * Gbit: {"400G", "0.4Tbit", "50GB/s"},
		4100000:    {"4.1Mbit"},
		0:          {"0", "0Mbit", "0.0"},
		Unlimited:  {"unlimited", "Unlimited"},
	} {
		for _, text := range spellings {
			if got, err := ParseRate(text); got != want || err != nil {
				t.Errorf("ParseRate(%q) = %d, %v; want %d", text, got, err, want)
			}
		}
	}
}

func TestParseRateRefuses(t *testing.T) {
	for text, want := range map[string]string{
		"100":     "100bit for bits or 100B/s for bytes",
		"100mbps": "100Mbit for bits or 100MB/s for bytes",
		"100MBPS": "100Mbit for bits or 100MB/s for bytes",
		"100kbps": "100kbit for bits or 100kB/s for bytes",
		"100MB":   "ambiguous",
		"-1Mbit":  "negative",
		"1,5Gbit": "comma",
		"1Mibit":  `unknown unit "Mibit"`,
		"2Pbit":   "too large",
		"0.1bit":  "too small",
		"":        "expected a number",
		"fast":    "expected a number",
	} {
		if _, err := ParseRate(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseRate(%q): %v; want an error with %q", text, err, want)
		}
	}
}

func TestRateString(t *testing.T) {
	for rate, want := range map[Rate]string{
		0: "0", 999: "999bit", 100 * Mbit: "100Mbit", 1500 * Mbit: "1.5Gbit",
		33333333: "33.333Mbit", 999999999: "1Gbit", Unlimited: "unlimited",
	} {
		if got := rate.String(); got != want {
			t.Errorf("%d prints as %q, want %q", rate, got, want)
		}
	}
}

func TestArithmeticSaturates(t *testing.T) {
	for _, got := range []Rate{Unlimited.Add(1), Unlimited.Add(Unlimited), Unlimited.Scale(0.5), Gbit.Scale(1e12)} {
		if got != Unlimited {
			t.Errorf("got %d, want unlimited", got)
		}
	}
	if got := (400 * Gbit).Over(time.Second).Per(time.Second); got != 400*Gbit {
		t.Errorf("a second of 400Gbit comes back as %v", got)
	}
}

func TestParseSize(t *testing.T) {
	for text, want := range map[string]Size{"256kB": 256000, "256KB": 256000, "64KiB": 65536, "1500": 1500, "1.5 MB": 1500000} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"256kb", "1Mbit", "-1", "iB", "1iB"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("ParseSize(%q) = %d, want an error", text, got)
		}
	}
}

func FuzzParseRate(f *testing.F) {
	for _, seed := range []string{"100Mbit", "12.5 MB/s", "1e9bit", "unlimited", "100mbps"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = ParseSize(text)
		rate, err := ParseRate(text)
		if err != nil {
			return
		}
		again, err := ParseRate(rate.String())
		if rate < 0 || err != nil || math.Abs(float64(again-rate)) > float64(rate)/1000 {
			t.Fatalf("%q is %d, prints as %q and reads back as %d, %v", text, rate, rate, again, err)
		}
	})
}
