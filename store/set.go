package store

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/policy"
)

// A set holds the texts of documents.
type set map[document.ID]string

func (s set) with(c Change) set {
	result := maps.Clone(s)
	for _, id := range c.Delete {
		delete(result, id)
	}
	for _, doc := range c.Put {
		result[doc.ID] = doc.Text
	}
	return result
}

// admit loads the set. Messages place the given documents where they came from.
func (s set) admit(given []document.Document) (*policy.Policy, error) {
	docs, stored := append([]document.Document{}, given...), s.with(Change{})
	for _, doc := range given {
		delete(stored, doc.ID)
	}
	var errs []error
	for id, text := range stored {
		doc, err := document.ReadOne(id, document.File{Name: id.String(), Data: []byte(text)})
		errs = append(errs, err)
		if err == nil {
			docs = append(docs, doc)
		}
	}
	p, err := policy.Load(docs)
	if err := strict.Join(append(errs, err)...); err != nil {
		return nil, err
	}
	return p, nil
}

// rejection names the documents in which s differs from the set in force, and the cause.
func (s set) rejection(inForce set, cause error) error {
	var names []string
	for id, text := range s {
		if other, ok := inForce[id]; !ok || other != text {
			names = append(names, id.String())
		}
	}
	for id := range inForce {
		if _, ok := s[id]; !ok {
			names = append(names, id.String()+" (deleted)")
		}
	}
	slices.Sort(names)
	return fmt.Errorf("what etcd holds for %s is not in force:\n%w", strings.Join(names, ", "), cause)
}

// A manifest names the documents of a set, each with the digest of its text.
type manifest struct {
	Version   int                                 `json:"version"`
	Documents map[document.Kind]map[string]string `json:"documents"`
}

// formatVersion is that of manifests and of records.
const formatVersion = 1

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:])
}

// encode returns the set's manifest, and its texts by their digests.
func (s set) encode() (encoded string, texts map[string]string) {
	m := manifest{formatVersion, map[document.Kind]map[string]string{document.Topology: {}, document.Policy: {}}}
	texts = make(map[string]string, len(s))
	for id, text := range s {
		sum := digest(text)
		m.Documents[id.Kind][id.Name], texts[sum] = sum, text
	}
	data, _ := json.Marshal(m) // maps of strings always encode
	return string(data), texts
}

func decodeSet(encoded []byte, texts map[string]string) (set, error) {
	var m manifest
	if err := json.Unmarshal(encoded, &m); err != nil {
		return nil, fmt.Errorf("%s is damaged: %w", admittedKey, err)
	}
	if m.Version != formatVersion {
		return nil, fmt.Errorf("%s has version %d, and this release reads version %d", admittedKey, m.Version, formatVersion)
	}
	s := set{}
	for _, kind := range kinds {
		for name, sum := range m.Documents[kind] {
			if digest(texts[sum]) != sum {
				return nil, fmt.Errorf("%s%s is missing or damaged", textPrefix, sum)
			}
			s[document.ID{Kind: kind, Name: name}] = texts[sum]
		}
	}
	return s, nil
}
