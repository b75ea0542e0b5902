// Package document cuts files into Parley's documents and identifies them.
// Packages topology and policy give the documents their meaning.
//
// A file holds YAML or JSON, and may hold several documents. Read checks only the kind, version
// and name of each. It keeps the text as it was written, so that comments survive storage and
// messages can name a line. A broken document does not hide the others: the error lists all Problems.
package document

import (
	"cmp"
	_ "embed" // for the schema
	"fmt"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/internal/strict"
)

// Kind says what a document describes.
type Kind string

// The kinds of document.
const (
	Topology Kind = "topology"
	Policy   Kind = "policy"
)

// Plural returns the kind's name in routes and etcd keys.
func (k Kind) Plural() string { return strings.TrimSuffix(string(k), "y") + "ies" }

// Schema is a JSON Schema of both kinds, for editors. It checks keys and the form of values,
// but not whether guarantees fit.
//
//go:embed schema.json
var Schema string

// MaxSize is the size of the largest document, in bytes.
const MaxSize = 1 << 20

// ID identifies a document.
type ID struct {
	Kind Kind   `json:"kind"`
	Name string `json:"name"`
}

// String returns "kind/name".
func (id ID) String() string { return string(id.Kind) + "/" + id.Name }

// ParseID reads "kind/name".
func ParseID(text string) (ID, error) {
	kind, name, ok := strings.Cut(text, "/")
	if !ok || name == "" {
		return ID{}, fmt.Errorf("%q does not name a document; write policy/NAME or topology/NAME", text)
	}
	parsed, err := ParseKind(kind)
	return ID{parsed, name}, err
}

// ParseKind accepts a kind, and its plural.
func ParseKind(text string) (Kind, error) {
	if stem, plural := strings.CutSuffix(strings.ToLower(text), "ies"); plural {
		text = stem + "y"
	}
	return parseKind(text)
}

// Document is one topology or policy, as the operator wrote it.
type Document struct {
	ID
	Text  string
	Start Place // of Text's first line, for messages
}

type (
	// Place is a line in a file or in a stored document.
	Place = strict.Place
	// Problem is one reason to refuse a document, with its place.
	Problem = strict.Problem
	// Problems is the error that lists every Problem found.
	Problems = strict.Problems
)

// File is the content of a file, with the name that messages use for it.
type File struct {
	Name string
	Data []byte
}

// Read returns the documents in the files. If it returns Problems, it also
// returns the documents that it could identify, so that they can be checked too.
func Read(files ...File) ([]Document, error) {
	var docs []Document
	var problems Problems
	first := map[ID]Place{}
	for _, file := range files {
		for _, doc := range read(file, "default", &problems) {
			if other, repeated := first[doc.ID]; repeated {
				problems.Add(doc.Start, "there is already a %s named %q, at %s; give each its own name", doc.Kind, doc.Name, other)
				continue
			}
			first[doc.ID] = doc.Start
			docs = append(docs, doc)
		}
	}
	if len(docs) == 0 && len(problems) == 0 {
		problems.Add(Place{}, "no documents were given")
	}
	return docs, problems.Err()
}

// ReadOne reads a file that must hold just the document id, as a route or an
// etcd key demands. The document may leave its name out.
func ReadOne(id ID, file File) (Document, error) {
	var problems Problems
	whole := Place{Source: file.Name}
	if _, err := strict.Name(id.Name); err != nil {
		problems.Add(whole, "%v", err)
	}
	docs := read(file, id.Name, &problems)
	switch {
	case len(problems) > 0:
	case len(docs) != 1:
		problems.Add(whole, "expected one document, found %d", len(docs))
	case docs[0].ID != id:
		problems.Add(docs[0].Start, "the document is %s, but is put in the place of %s", docs[0].ID, id)
	default:
		return docs[0], nil
	}
	return Document{}, problems.Err()
}

// OfKind returns the documents of one kind, in name order.
func OfKind(docs []Document, kind Kind) []Document {
	docs = slices.DeleteFunc(slices.Clone(docs), func(d Document) bool { return d.Kind != kind })
	slices.SortStableFunc(docs, func(a, b Document) int { return cmp.Compare(a.Name, b.Name) })
	return docs
}

// read returns the documents of one file that it can identify, and records the problems of the others.
func read(file File, defaultName string, problems *Problems) []Document {
	text, ok := strict.Decode(file.Name, file.Data, problems)
	if !ok {
		return nil
	}
	var docs []Document
	for _, part := range split(text) {
		doc := Document{Text: part.text, Start: Place{Source: file.Name, Line: part.line}}
		if len(doc.Text) > MaxSize {
			problems.Add(doc.Start, "the document has %d bytes, and the limit is 1 MiB; split it into several", len(doc.Text))
			continue
		}
		doc.ID, ok = identify(strict.Parse(doc.Text, doc.Start, problems), defaultName)
		if ok {
			docs = append(docs, doc)
		}
	}
	return docs
}

// identify reads a document's kind, version and name, and reports whether they are valid.
func identify(root strict.Value, defaultName string) (ID, bool) {
	f := root.AnyFields()
	kind, ok := strict.Scalar(f.Require("kind"), parseKind)
	if version := f.Require("version"); version.Present() {
		_, known := strict.Scalar(version, parseVersion)
		ok = ok && known
	}
	name, valid := defaultName, true
	if v := f.Get("name"); v.Present() {
		name, valid = strict.Scalar(v, strict.Name)
	}
	return ID{Kind: kind, Name: name}, ok && valid
}

func parseKind(text string) (Kind, error) {
	if kind := Kind(strings.ToLower(text)); kind == Topology || kind == Policy {
		return kind, nil
	}
	return "", fmt.Errorf("%q is not a kind of document%s", text, strict.Suggest(text, []string{string(Topology), string(Policy)}))
}

func parseVersion(text string) (int, error) {
	if text != "1" {
		return 0, fmt.Errorf("this release reads version 1, not %q", text)
	}
	return 1, nil
}
