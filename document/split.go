package document

import (
	"encoding/json"
	"strings"
)

// part is the text of one document and the line of its file on which it starts.
type part struct {
	text string
	line int
}

// split cuts a file into documents without parsing them, so that each keeps
// its comments and layout, and a syntax error in one does not hide the others.
func split(text string) []part {
	var parts []part
	for _, p := range splitYAML(text) {
		if values := splitJSON(p); values != nil {
			parts = append(parts, values...)
		} else {
			parts = append(parts, p)
		}
	}
	return parts
}

// splitYAML cuts at "---" and "...". At the start of a line these end a
// document whatever precedes them, even inside a quoted or block scalar.
// Parts that hold only comments and directives are left out.
func splitYAML(text string) []part {
	var (
		parts                 []part
		start, end            int // The current part is text[start:end].
		hasContent, hasMarker bool
	)
	startLine, lineNumber := 1, 0
	for line := range strings.Lines(text) {
		lineNumber++
		rest, isMarker := cutMarker(line)
		isEndMarker := isMarker && line[0] == '.'
		isComment := strings.HasPrefix(rest, "#")
		isDirective := line[0] == '%'

		// Comments and directives before a document's first "---" belong to that document.
		if isEndMarker || isMarker && (hasContent || hasMarker) {
			if hasContent {
				parts = append(parts, part{text[start:end], startLine})
			}
			hasContent, hasMarker = false, false
			start, startLine = end, lineNumber
			if rest == "" || isEndMarker && isComment {
				// Nothing on this line belongs to the next part.
				start += len(line)
				startLine++
				isMarker = false
			}
		}
		if isMarker {
			hasMarker = true
		}
		if rest != "" && !isComment && !isDirective {
			hasContent = true
		}
		end += len(line)
	}
	if hasContent {
		parts = append(parts, part{text[start:], startLine})
	}
	return parts
}

// cutMarker returns a line without its document marker and outer space.
func cutMarker(line string) (rest string, found bool) {
	if strings.HasPrefix(line, "---") || strings.HasPrefix(line, "...") {
		if len(line) == 3 || strings.ContainsRune(" \t\r\n", rune(line[3])) {
			return strings.TrimSpace(line[3:]), true
		}
	}
	return strings.TrimSpace(line), false
}

// splitJSON cuts a JSON array of documents, or several documents in a row.
// It returns nil for anything else.
func splitJSON(p part) []part {
	text := strings.TrimSpace(p.text)
	isArray := strings.HasPrefix(text, "[") && json.Valid([]byte(text))
	if !isArray && !strings.HasPrefix(text, "{") {
		return nil
	}
	decoder := json.NewDecoder(strings.NewReader(p.text))
	if isArray {
		_, _ = decoder.Token() // Skip the opening bracket.
	}
	parts := []part{}
	line := p.line
	counted := 0 // the offset up to which lines have been counted
	end := 0     // the offset just after the last value
	for decoder.More() {
		var value json.RawMessage
		if err := decoder.Decode(&value); err != nil {
			return nil
		}
		end = int(decoder.InputOffset())
		start := end - len(value)
		line += strings.Count(p.text[counted:start], "\n")
		counted = start
		parts = append(parts, part{string(value), line})
	}
	if !isArray && (len(parts) == 1 || strings.TrimSpace(p.text[end:]) != "") {
		return nil
	}
	return parts
}
