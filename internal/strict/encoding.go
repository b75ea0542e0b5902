package strict

import (
	"bytes"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Decode returns a file's text. The file is UTF-8, or UTF-16 with a byte-order mark.
func Decode(source string, data []byte, problems *Problems) (string, bool) {
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	if err != nil {
		problems.Add(Place{Source: source}, "cannot decode the text: %v", err)
		return "", false
	}
	if bytes.IndexByte(text, '\n') < 0 { // old Macs end lines with a lone CR
		text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	}
	line := 0
	for content := range bytes.Lines(text) {
		line++
		if !utf8.Valid(content) || bytes.IndexByte(content, 0) >= 0 {
			problems.Add(Place{Source: source, Line: line}, "this is not UTF-8 text; save the file as UTF-8")
			return "", false
		}
	}
	return string(text), true
}
