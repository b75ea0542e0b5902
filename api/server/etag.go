package server

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/document"
)

// tagOf returns a document's ETag. It depends on the text alone, and so is the same on every
// controller and after a restore. An absent document has none.
func tagOf(text string) string {
	if text == "" {
		return ""
	}
	const tagBytes = 12 // short enough to type, and too long to collide by chance
	sum := sha256.Sum256([]byte(text))
	return fmt.Sprintf(`"%x"`, sum[:tagBytes])
}

// tagOfAll returns the ETag of the whole set of documents.
func tagOfAll(stored map[document.ID]string) string {
	parts := []string{"all"} // so that an empty set has a tag too
	for id, text := range stored {
		parts = append(parts, id.String()+tagOf(text))
	}
	slices.Sort(parts)
	return tagOf(strings.Join(parts, "\n"))
}

// matchesTag reports whether a conditional header of the request lists a tag, or is "*".
func (r *request) matchesTag(header, tag string) bool {
	for listed := range strings.SplitSeq(strings.Join(r.Header.Values(header), ","), ",") {
		listed = strings.TrimSpace(listed)
		if header == "If-None-Match" {
			listed = strings.TrimPrefix(listed, "W/")
		}
		// Quotes are optional, since a shell takes them off.
		if tag != "" && (listed == "*" || strings.Trim(listed, `"`) == strings.Trim(tag, `"`)) {
			return true
		}
	}
	return false
}

// precondition checks a write's If-Match and If-None-Match against the tag of what it would change.
func (r *request) precondition(what, tag string) error {
	refusal := refuse(http.StatusPreconditionFailed, "%s changed since that ETag was read; read again, and decide anew", what)
	switch {
	case r.Header.Values("If-Match") != nil && !r.matchesTag("If-Match", tag):
		refusal.Parameter = "If-Match"
	case r.matchesTag("If-None-Match", tag):
		refusal.Parameter = "If-None-Match"
		refusal.Message = what + " exists already"
	default:
		return nil
	}
	return refusal
}
