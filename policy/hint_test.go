package policy

import (
	"fmt"
	"strings"
	"testing"

	"github.com/parley-sdn/parley/internal/strict"
)

func TestAMistakeInARuleGetsTheHintThatFits(t *testing.T) {
	for rule, want := range map[string]string{
		`{uid: 1000}`:                        `did you mean "user"?`,
		`{port: 80,443}`:                     `write a list, as in port: [80, 443]`,
		`{port: 80, 443, 22, protocol: tcp}`: `write a list, as in port: [80, 443, 22]`,
		`{port: 80,443, user: a,b}`:          `write a list, as in user: [a, b]`,
		`port: 80,443`:                       `write a list, as in port: [80, 443]`,
		`{user: "a,b"}`:                      `write a list, as in user: [a, b]`,
		`{unit: "*a, b"}`:                    `write a list, as in unit: ["*a", b]`,
		`{port: "80,http"}`:                  `is not a port`,
		`{port: 80, protocols}`:              `did you mean "protocol"?`,
		`{user: a, port:80}`:                 `needs a space after the colon`,
	} {
		var problems strict.Problems
		readRule(strict.Parse(rule, strict.Place{Source: "p", Line: 1}, &problems))
		if got := fmt.Sprint(problems); !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %s", rule, got, want)
		}
	}
}
