package strict

import (
	"strings"
	"testing"
)

func TestInlineKeepsWhatWasWritten(t *testing.T) {
	for text, want := range map[string]string{
		"user: 007\nport:\n  - 0x50\n  - 8000-8100": "{user: 007, port: [0x50, 8000-8100]}",
		"{a: &x 'build-*', b: *x}":                  `{a: "build-*", b: "build-*"}`,
		"label: a=b,c":                              `{label: "a=b,c"}`,
		"a: [" + strings.Repeat("1234, ", 99) + "]": "{a: [" + strings.Repeat("1234, ", 33) + "...]}",
	} {
		if got := Parse(text, Place{}, new(Problems)).Inline(); got != want {
			t.Errorf("%q gives %s, want %s", text, got, want)
		}
	}
}
