package strict

import (
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// These limits hold for a document once its aliases are expanded. Without them, a short text
// with nested or circular aliases could use up the memory or the stack.
const (
	maxValues = 1 << 20
	maxDepth  = 64
)

// Parse reads one YAML or JSON document that starts at the given place. If it
// cannot, it records why and returns an absent Value.
func Parse(text string, start Place, problems *Problems) Value {
	r := &reader{source: start.Source, offset: max(start.Line-1, 0), problems: problems}
	absent := Value{reader: r, line: 1}
	var root yaml.Node
	if err := yaml.Unmarshal([]byte(text), &root); err != nil {
		line, cause := explainSyntax(text, err)
		problems.Add(Place{Source: r.source, Line: r.offset + line}, "%s", cause)
		return absent
	}
	if len(root.Content) == 0 {
		return absent
	}
	budget := maxValues
	if !withinLimits(root.Content[0], maxDepth, &budget) {
		problems.Add(start, "the document has more than %d values or %d levels, counting what its aliases expand to", maxValues, maxDepth)
		return absent
	}
	return r.value(root.Content[0], "", "the document")
}

// withinLimits reports whether n is at most depth levels deep, and has no more values than are left in budget.
func withinLimits(n *yaml.Node, depth int, budget *int) bool {
	*budget--
	if *budget < 0 || depth == 0 {
		return false
	}
	if n.Kind == yaml.AliasNode {
		return withinLimits(n.Alias, depth-1, budget)
	}
	for _, child := range n.Content {
		if !withinLimits(child, depth-1, budget) {
			return false
		}
	}
	return true
}

var (
	syntaxError = regexp.MustCompile(`(?s)^(?:yaml: )?(?:line (\d+): )?(.*)$`)
	tabIndent   = regexp.MustCompile(`^ *\t\s*[^\s#]`)
)

// explainSyntax finds the line and the cause in the YAML library's error.
func explainSyntax(text string, err error) (line int, cause string) {
	match := syntaxError.FindStringSubmatch(err.Error())
	line, _ = strconv.Atoi(match[1])
	line = max(line, 1)
	message := match[2]

	// The library may be off by a line, so the lines on both sides are searched for bad white space too.
	lines := strings.Split(text, "\n")
	isJSON := strings.HasPrefix(strings.TrimSpace(text), "{")
	for i := max(line-2, 0); i < min(line+1, len(lines)); i++ {
		if tabIndent.MatchString(lines[i]) && !isJSON {
			return i + 1, "this line is indented with a tab; YAML needs spaces"
		}
		if hasMisplacedNoBreakSpace(lines[i]) {
			return i + 1, "this line has a no-break space, as text copied from a web page may; YAML needs plain spaces"
		}
	}
	if strings.HasPrefix(message, "did not find expected") { // Here the library names the start of the block.
		return line, "not valid YAML or JSON: " + message + " in the block that starts here; check its indentation and brackets"
	}
	return line, "not valid YAML or JSON: " + message
}

// hasMisplacedNoBreakSpace reports whether a line has one after a colon or in its indentation.
func hasMisplacedNoBreakSpace(line string) bool {
	const noBreakSpace = "\u00a0"
	return strings.Contains(line, ":"+noBreakSpace) || strings.HasPrefix(strings.TrimLeft(line, " -"), noBreakSpace)
}
