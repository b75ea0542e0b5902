package e2e

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// internalMark begins the paragraph of a comment that takes an exported name out of what a release promises.
const internalMark = "Internal:"

// releasedUnmarked are the names that a release has frozen with internal types in them.
var releasedUnmarked = []string{"controller.Site", "policy.Lowerings", "switchagent.NewFleet", "switchagent.Probe", "switchagent.Set"}

// Other modules cannot name an internal type. Use an alias for it, as package document does, or mark the name.
func TestExportedNamesWithInternalTypesAreMarked(t *testing.T) {
	marked := 0
	must(t, filepath.WalkDir("..", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && name != ".." && (slices.Contains([]string{"internal", "cmd", "bin"}, entry.Name()) || entry.Name()[0] == '.') {
			return fs.SkipDir
		}
		if !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			return nil
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, nil, parser.ParseComments)
		if err != nil {
			return err
		}
		for exported, doc := range exportsWithInternalTypes(file) {
			if strings.Contains(doc, internalMark) {
				marked++
			} else if !slices.Contains(releasedUnmarked, file.Name.Name+"."+exported) {
				t.Errorf("%s: %s has an internal type, and no %q in its comment", name, exported, internalMark)
			}
		}
		return nil
	}))
	if marked == 0 {
		t.Error("the search no longer finds the names that are marked")
	}
}

// exportsWithInternalTypes returns the comments of such functions, methods and fields, by their names.
func exportsWithInternalTypes(file *ast.File) map[string]string {
	isInternal := map[string]bool{}
	for _, imported := range file.Imports {
		folder := strings.Trim(imported.Path.Value, `"`)
		isInternal[path.Base(folder)] = strings.Contains(folder, "/internal/")
	}
	found := map[string]string{}
	check := func(name *ast.Ident, typ ast.Node, doc *ast.CommentGroup) {
		for node := range ast.Preorder(typ) {
			if s, ok := node.(*ast.SelectorExpr); ok && name.IsExported() && isInternal[firstName(s)] {
				found[name.Name] = doc.Text()
			}
		}
	}
	ast.Inspect(file, func(node ast.Node) bool {
		switch n := node.(type) {
		case *ast.FuncDecl:
			if n.Recv == nil || ast.IsExported(firstName(n.Recv.List[0].Type)) {
				check(n.Name, n.Type, n.Doc)
			}
			return false
		case *ast.TypeSpec:
			return n.Name.IsExported()
		case *ast.Field:
			for _, name := range n.Names {
				check(name, n.Type, n.Doc)
			}
			return false
		}
		return true
	})
	return found
}

// firstName returns the first identifier in a type, such as that of its package.
func firstName(typ ast.Node) string {
	for node := range ast.Preorder(typ) {
		if name, ok := node.(*ast.Ident); ok {
			return name.Name
		}
	}
	return ""
}
