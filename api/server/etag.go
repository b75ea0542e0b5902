package server

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/document"
)

// tagOf depends on the text alone, and so holds on every controller and after a restore. An absent document has none.
func tagOf(text string) string {
	if text == "" {
		return ""
	}
	return fmt.Sprintf(`"%.12x"`, sha256.Sum256([]byte(text)))
}

func tagOfAll(stored map[document.ID]string) string {
	parts := []string{"all"}
	for id, text := range stored {
		parts = append(parts, id.String()+tagOf(text))
	}
	slices.Sort(parts)
	return tagOf(strings.Join(parts, "\n"))
}

// names reports whether a conditional header of the request takes a tag.
func (r *request) names(header, tag string) bool {
	for listed := range strings.SplitSeq(strings.Join(r.Header.Values(header), ","), ",") {
		listed = strings.TrimSpace(listed)
		if header == "If-None-Match" {
			listed = strings.TrimPrefix(listed, "W/")
		}
		// A shell takes the quotes off.
		if tag != "" && (listed == "*" || strings.Trim(listed, `"`) == strings.Trim(tag, `"`)) {
			return true
		}
	}
	return false
}

// precondition holds a write's conditional headers against the tag of what it would change.
func (r *request) precondition(what, tag string) error {
	refusal := refuse(http.StatusPreconditionFailed, "%s changed since that ETag was read; read again, and decide anew", what)
	switch {
	case r.Header.Values("If-Match") != nil && !r.names("If-Match", tag):
		refusal.Parameter = "If-Match"
	case r.names("If-None-Match", tag):
		refusal.Parameter, refusal.Message = "If-None-Match", what+" exists already"
	default:
		return nil
	}
	return refusal
}
