package store

import (
	"cmp"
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

// bytes returns the length of all the texts.
func (s set) bytes() (total int) {
	for _, text := range s {
		total += len(text)
	}
	return total
}

// with returns a copy of the set, with a change made.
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

// admit parses the set and checks it as a whole. The given documents stand in for the set's own
// texts, so that messages about them name the files and lines that they came from.
func (s set) admit(given []document.Document) (*policy.Policy, error) {
	docs := append([]document.Document{}, given...)
	stored := maps.Clone(s)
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

// editsTo returns the edits that turn s into next, in name order.
func (s set) editsTo(next set) (edits []Edit) {
	all := maps.Clone(s)
	maps.Copy(all, next)
	for id := range all {
		_, existed := s[id]
		text, exists := next[id]
		if existed != exists || s[id] != text {
			edits = append(edits, Edit{id, s[id], text})
		}
	}
	slices.SortFunc(edits, func(a, b Edit) int { return cmp.Compare(a.String(), b.String()) })
	return edits
}
