package document_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/parley-sdn/parley/document"
)

func read(text string) ([]document.Document, error) {
	return document.Read(document.File{Name: "f", Data: []byte(text)})
}

func utf16LE(text string) string {
	data := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(text)) {
		data = append(data, byte(unit), byte(unit>>8))
	}
	return string(data)
}

const (
	yamlPair = "kind: topology\nversion: 1\n---\nkind: policy\nversion: 1\nname: p\n"
	jsonOne  = `{"kind": "topology", "version": 1}`
	jsonTwo  = `{"kind": "policy", "version": "1", "name": "p"}`
)

func TestReadFindsEachDocumentAndItsLine(t *testing.T) {
	for name, tc := range map[string]struct {
		text       string
		secondLine int
	}{
		"yaml":            {yamlPair, 4},
		"crlf":            {strings.ReplaceAll(yamlPair, "\n", "\r\n"), 4},
		"byte-order mark": {"\ufeff" + yamlPair, 4},
		"utf-16":          {utf16LE(yamlPair), 4},
		"empty documents": {"---\n# nothing\n---\n" + yamlPair + "---\n...\n", 7},
		"json in a row":   {jsonOne + "\n" + jsonTwo, 2},
		"json array":      {"[\n" + jsonOne + ",\n" + jsonTwo + "\n]", 3},
	} {
		t.Run(name, func(t *testing.T) {
			docs, err := read(tc.text)
			if err != nil {
				t.Fatal(err)
			}
			var got []string
			for _, d := range docs {
				got = append(got, d.String())
			}
			if want := []string{"topology/default", "policy/p"}; !slices.Equal(got, want) {
				t.Fatalf("got %v, want %v", got, want)
			}
			if docs[1].Start.Line != tc.secondLine {
				t.Errorf("the second starts on line %d, want %d", docs[1].Start.Line, tc.secondLine)
			}
		})
	}
}

func TestReadKeepsTheTextAsWritten(t *testing.T) {
	const text = "# why\nkind:   policy # spaced\n\nversion: 1\n"
	docs, err := read(text)
	if err != nil || docs[0].Text != text {
		t.Fatalf("got %q, %v", docs, err)
	}
}

func TestReadRefuses(t *testing.T) {
	bomb := "kind: policy\nversion: 1\na0: &a0 [x, x, x, x]\n"
	for i := range 20 {
		bomb += fmt.Sprintf("a%d: &a%[1]d [*a%d, *a%[2]d, *a%[2]d]\n", i+1, i)
	}
	for text, want := range map[string]string{
		"":                                  "no documents were given",
		"kind: polcy\nversion: 1":           `f:1: kind: "polcy" is not a kind of document; did you mean "policy"?`,
		"kind: policy":                      `f:1: missing "version"`,
		"kind: policy\nversion: 2":          `f:2: version: this release reads version 1, not "2"`,
		"kind: policy\nkind: policy":        `f:2: duplicate key "kind"; it is also on line 1`,
		"kind: policy\nversion: 1\nname: /": `f:3: name: "/" is not a valid name`,
		"kind: policy\nx:\n\ty: 1":          "f:3: this line is indented with a tab",
		"kind: policy\n# caf\xe9":           "f:2: this is not UTF-8 text",
		yamlPair + "---\n" + yamlPair:       `f:8: there is already a topology named "default", at f:1`,
		bomb:                                "counting what its aliases expand to",
		"a: " + strings.Repeat("x", 1<<20):  "the limit is 1 MiB",
	} {
		if _, err := read(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %s", text, err, want)
		}
	}
}

func TestReadOneHoldsTheDocumentToItsPlace(t *testing.T) {
	id := document.ID{Kind: document.Policy, Name: "web"}
	for text, want := range map[string]string{
		"kind: policy\nversion: 1":            "<nil>",
		"kind: policy\nversion: 1\nname: web": "<nil>",
		"kind: policy\nversion: 1\nname: db":  "f:1: the document is policy/db, but is put in the place of policy/web",
		yamlPair:                              "f: expected one document, found 2",
	} {
		if _, err := document.ReadOne(id, document.File{Name: "f", Data: []byte(text)}); fmt.Sprint(err) != want {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

// The store keeps Text alone, so it must read back as the same document.
func FuzzTextReadsBack(f *testing.F) {
	for _, seed := range []string{yamlPair, "%YAML 1.1\n---\n" + yamlPair, "--- " + jsonOne + "\n...\n", "[" + jsonOne + "]", jsonOne + jsonTwo} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		docs, err := read(text)
		if err != nil {
			return
		}
		for _, doc := range docs {
			again, err := document.ReadOne(doc.ID, document.File{Data: []byte(doc.Text)})
			if err != nil || again.ID != doc.ID {
				t.Fatalf("%q reads back as %v, %v", doc.Text, again.ID, err)
			}
		}
	})
}

func TestLinesThatEndInALoneCR(t *testing.T) {
	docs, err := document.Read(document.File{Data: []byte("# two\rkind: policy\rversion: 1\r---\rkind: topology\rversion: 1\r")})
	if len(docs) != 2 || err != nil {
		t.Errorf("%+v, %v", docs, err)
	}
}

func TestATextGainsTheNameThatItWasStoredUnder(t *testing.T) {
	id := document.ID{Kind: document.Policy, Name: "007"}
	for _, text := range []string{"# mine\r\nkind: policy\r\nversion: 1", `{"kind": "policy", "version": 1}`, "\ufeff---\nkind: policy\nname:\nversion: 1\n"} {
		named := document.Named(id, text)
		if docs, err := document.Read(document.File{Data: []byte(named)}); err != nil || docs[0].ID != id || document.Named(id, named) != named || strings.Contains(text, "#") != strings.Contains(named, "# mine") {
			t.Errorf("%q became %q: %v", text, named, err)
		}
	}
}
