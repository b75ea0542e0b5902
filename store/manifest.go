package store

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"

	"github.com/parley-sdn/parley/document"
)

// A manifest names the documents of a set, each with the digest of its text.
type manifest struct {
	Version   int                                 `json:"version"`
	Documents map[document.Kind]map[string]string `json:"documents"`
}

// formatVersion is the version of the JSON of manifests and records.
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
		m.Documents[id.Kind][id.Name] = sum
		texts[sum] = text
	}
	data, _ := json.Marshal(m) // maps of strings always encode
	return string(data), texts
}

// decodeSet is the inverse of encode. It checks each text against its digest.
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
