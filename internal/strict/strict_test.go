package strict

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"unicode/utf16"
)

// readHosts reads a small kind of document that starts on line 10 of a file, and returns what it holds or its problems.
func readHosts(text string) string {
	var problems Problems
	var hosts []string
	for _, item := range Parse(text, Place{Source: "f", Line: 10}, &problems).Fields("hosts", "shared").Get("hosts").List() {
		fields := item.Fields("name", "port")
		name, _ := Scalar(fields.Require("name"), Name)
		port, _ := Scalar(fields.NotNull("port", "leave it out for any"), Between(1, 48))
		hosts = append(hosts, fmt.Sprint(name, ":", port))
	}
	if err := problems.Err(); err != nil {
		return err.Error()
	}
	return strings.Join(hosts, " ")
}

func TestWhatIsRead(t *testing.T) {
	for text, want := range map[string]string{
		"":                                       "",
		"hosts: [{name: a, port: 1}, {name: b}]": "a:1 b:0",
		"hosts: {name: a}":                       "a:0",
		`{"hosts": [{"name": "007", "port": "2"}]}`:               "007:2",
		"hosts: {name: 007}":                                      "007:0",
		"shared: &s {name: a, port: 3}\nhosts: {<<: *s, name: b}": "b:3",
	} {
		if got := readHosts(text); got != want {
			t.Errorf("%q gives %q, want %q", text, got, want)
		}
	}
}

func TestEachProblemHasItsPlaceAndItsCause(t *testing.T) {
	for text, want := range map[string]string{
		"hosts:\n- {naem: a}":                 `f:11: unknown key "naem" in hosts; did you mean "name"?`,
		"hosts:\n- {port: 1}":                 `f:11: missing "name" in hosts`,
		"hosts:\n- {name:a}":                  `f:11: unknown key "name:a" in hosts; YAML needs a space after the colon, as in "name: a"` + "\n" + `f:11: missing "name" in hosts`,
		"hosts:\n- name: a\n  name: b":        `f:12: duplicate key "name"; it is also on line 11`,
		"hosts:\n- name: a\n  port:":          "f:12: port has no value; leave it out for any",
		"hosts:\n- name: [a]":                 "f:11: name must be a single value, not a list or a mapping",
		"hosts:\n- a":                         "f:11: hosts must be a mapping of keys to values; its keys are name, port",
		"hosts:\n-\n- name: a":                "f:11: hosts has an empty item",
		"hosts:\n\t- name: a":                 "f:11: this line is indented with a tab; YAML needs spaces",
		"hosts:\n- {name: a, port: 49}\n- {}": `f:11: port: "49" is not a whole number from 1 to 48` + "\n" + `f:12: missing "name" in hosts`,
	} {
		if got := readHosts(text); got != want {
			t.Errorf("%q gives\n%s\nwant\n%s", text, got, want)
		}
	}
}

func TestAliasesCannotExpandWithoutBound(t *testing.T) {
	text := "shared:\n  a0: &a0 [x, x]\n"
	for i := 1; i < 30; i++ {
		text += fmt.Sprintf("  a%d: &a%[1]d [*a%d, *a%[2]d]\n", i, i-1)
	}
	if got := readHosts(text); !strings.Contains(got, "counting what its aliases expand to") {
		t.Error(got)
	}
}

func TestFilesAsTheyAreSaved(t *testing.T) {
	const text = "name: größe\nport: 1\n"
	littleEndian := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(text)) {
		littleEndian = append(littleEndian, byte(unit), byte(unit>>8))
	}
	for name, data := range map[string][]byte{"UTF-8 with a mark": []byte("\ufeff" + text), "UTF-16": littleEndian, "lone CRs": []byte(strings.ReplaceAll(text, "\n", "\r"))} {
		var problems Problems
		if got, ok := Decode("f", data, &problems); got != text || !ok {
			t.Errorf("%s gives %q, %v", name, got, problems)
		}
	}
	var problems Problems
	if _, ok := Decode("f", []byte("port: 1\nname: gr\xf6\xdfe\n"), &problems); ok || !strings.HasPrefix(problems.Error(), "f:2: this is not UTF-8") {
		t.Errorf("Latin-1 gives %v", problems)
	}
}

func TestPrefixes(t *testing.T) {
	for text, want := range map[string]string{
		"10.0.0.1": "10.0.0.1/32", "fd00::/8": "fd00::/8",
		"10.0.0.1/24": "write 10.0.0.1 for the address or 10.0.0.0/24", "::ffff:10.0.0.1": "write it as IPv4", "fe80::1%eth0": "not an IP address", "h11": "not an IP address",
	} {
		if got := fmt.Sprint(Prefix(text)); !strings.Contains(got, want) {
			t.Errorf("%s gives %s, want %s", text, got, want)
		}
	}
}

func TestSuggestions(t *testing.T) {
	valid := []string{"min", "max", "weight"}
	for word, want := range map[string]string{"mxa": `; did you mean "max"?`, "WEIGHT": `; did you mean "weight"?`, "minimum": `; did you mean "min"?`, "colour": "; expected one of max, min, weight"} {
		if got := Suggest(word, valid); got != want {
			t.Errorf("%s gives %q", word, got)
		}
	}
	if got := Suggest(strings.Repeat("z", 140), valid); got != "; expected one of max, min, weight" {
		t.Errorf("a very long word gives %q", got)
	}
}

func TestJoinSortsProblemsAndKeepsOtherErrors(t *testing.T) {
	at := func(line int) error { return Problems{{Place: Place{Source: "f", Line: line}, Message: "bad"}} }
	if err := Join(at(10), nil, at(9), at(10)); err.Error() != "f:9: bad\nf:10: bad" {
		t.Error(err)
	}
	if err := Join(at(1), io.EOF); !errors.Is(err, io.EOF) {
		t.Error(err)
	}
	if err := Join(nil, nil); err != nil {
		t.Error(err)
	}
}
