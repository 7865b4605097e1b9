// Package test holds what the tests share, and checks the layout of the code.
package test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/loadgate/loadgate/"

// layers are those of docs/architecture.md, from the bottom. A package belongs to the longest prefix of its path.
var layers = [][]string{
	{"internal/base", "units", "ecn"},
	{"aqm", "atbr", "dqm", "lcg", "pcn", "rsvp", "internal/gauge", "internal/intserv", "internal/trust"},
	{"internal/datapath"},
	{"internal/transport"},
	{"internal/host", "internal/proxy", "internal/capture", "probe", "rsvp/client"},
	{"internal/daemon"},
	{"testbed"},
	{"cli"},
	{"cmd", "e2e", "examples", "internal/test"},
}

func layerOf(t *testing.T, dir string) int {
	for prefix := dir; prefix != "."; prefix = path.Dir(prefix) {
		if layer := slices.IndexFunc(layers, func(names []string) bool { return slices.Contains(names, prefix) }); layer >= 0 {
			return layer
		}
	}
	t.Fatalf("%s is in no layer", dir)
	return 0
}

// eachFile visits the Go files that are written by hand.
func eachFile(t *testing.T, visit func(name string, file *ast.File, positions *token.FileSet)) {
	root, positions, files := os.DirFS("../.."), token.NewFileSet(), 0
	err := fs.WalkDir(root, ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || path.Ext(name) != ".go" {
			return err
		}
		text, _ := fs.ReadFile(root, name)
		file, err := parser.ParseFile(positions, name, text, parser.ParseComments)
		if err == nil && !ast.IsGenerated(file) {
			files++
			visit(name, file, positions)
		}
		return err
	})
	if err != nil || files < 100 {
		t.Fatalf("%d files read: %v", files, err)
	}
}

func TestImportsPointDown(t *testing.T) {
	eachFile(t, func(name string, file *ast.File, _ *token.FileSet) {
		for _, spec := range file.Imports {
			imported, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module)
			if ours && !strings.HasSuffix(name, "_test.go") && layerOf(t, imported) > layerOf(t, path.Dir(name)) {
				t.Errorf("%s imports %s, from a layer above it", name, imported)
			}
		}
	})
}

func TestAHeaderOnlyDeclaresWhatItTests(t *testing.T) {
	eachFile(t, func(_ string, file *ast.File, positions *token.FileSet) {
		for node := range ast.Preorder(file) {
			var header ast.Stmt
			switch statement := node.(type) {
			case *ast.IfStmt:
				header = statement.Init
			case *ast.SwitchStmt:
				header = statement.Init
			}
			if assignment, ok := header.(*ast.AssignStmt); header != nil && (!ok || assignment.Tok != token.DEFINE) {
				t.Errorf("%v: this header changes state; give that a line of its own", positions.Position(header.Pos()))
			}
		}
	})
}
