// Package style holds the repository's code to rules that no linter has.
package style

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// hasSideEffect allows a header to declare what its condition tests, or to set an error.
func hasSideEffect(header ast.Stmt) bool {
	assignment, isAssignment := header.(*ast.AssignStmt)
	if !isAssignment {
		return header != nil
	}
	return assignment.Tok != token.DEFINE && slices.ContainsFunc(assignment.Lhs, func(target ast.Expr) bool {
		name, isName := target.(*ast.Ident)
		return !isName || name.Name != "err" && name.Name != "_"
	})
}

func TestNoHeaderHidesASideEffect(t *testing.T) {
	positions, headers := token.NewFileSet(), 0
	err := filepath.WalkDir("../../..", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") {
			return err
		}
		file, err := parser.ParseFile(positions, path, nil, parser.ParseComments)
		if err != nil || ast.IsGenerated(file) {
			return err
		}
		for node := range ast.Preorder(file) {
			var header ast.Stmt
			switch statement := node.(type) {
			case *ast.IfStmt:
				header = statement.Init
				headers++
			case *ast.SwitchStmt:
				header = statement.Init
			}
			if hasSideEffect(header) {
				t.Errorf("%v: give this statement a line of its own", positions.Position(header.Pos()))
			}
		}
		return nil
	})
	if err != nil || headers < 1000 {
		t.Errorf("after %d headers: %v", headers, err)
	}
}
