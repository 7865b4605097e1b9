package compat

import (
	"fmt"
	"go/types"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"

	"github.com/loadgate/loadgate/internal/test/release"
	"github.com/loadgate/loadgate/internal/test/testenv"
)

const module = "github.com/loadgate/loadgate"

// tree is the packages of one version.
type tree []*types.Package

func loadTree(t *testing.T, dir string) (all tree) {
	t.Helper()
	loaded, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedTypes | packages.NeedSyntax}, "./...")
	if err != nil || packages.PrintErrors(loaded) > 0 {
		t.Fatalf("load %s: %v", dir, err)
	}
	for _, p := range loaded {
		all = append(all, p.Types)
	}
	return all
}

func isInternal(p *types.Package) bool { return p != nil && strings.Contains(p.Path(), "/internal/") }

func (all tree) public() *apidiff.Module {
	m := &apidiff.Module{Path: module}
	for _, p := range all {
		if !isInternal(p) && p.Name() != "main" {
			m.Packages = append(m.Packages, p)
		}
	}
	return m
}

// aliased lists the fields and methods of the internal types that a public
// package exports under an alias. apidiff compares only their names.
func (all tree) aliased() (facts []string) {
	short := func(p *types.Package) string { return p.Name() }
	seen := map[types.Type]bool{}
	var visit func(types.Type)
	visit = func(t types.Type) {
		switch t := types.Unalias(t).(type) {
		case interface{ Elem() types.Type }:
			visit(t.Elem())
		case *types.Named:
			if seen[t] || !isInternal(t.Obj().Pkg()) {
				return
			}
			seen[t] = true
			var members []types.Object
			for method := range t.Methods() {
				members = append(members, method)
			}
			if s, ok := t.Underlying().(*types.Struct); ok {
				for field := range s.Fields() {
					members = append(members, field)
				}
			}
			for _, m := range members {
				if m.Exported() {
					facts = append(facts, fmt.Sprintf("%s.%s %s", t.Obj().Name(), m.Name(), types.TypeString(m.Type(), short)))
					visit(m.Type())
				}
			}
		}
	}
	for _, p := range all.public().Packages {
		for _, name := range p.Scope().Names() {
			if object := p.Scope().Lookup(name); object.Exported() {
				visit(object.Type())
			}
		}
	}
	return facts
}

// documents names the types that are printed or stored as JSON, and read from TOML.
var documents = map[string][]string{
	"json": {"control.Request", "control.Status", "decode.Record", "probe.Result", "reproduce.Findings", "result.Run", "result.StudySummary", "result.Summary", "testbed.studyFile"},
	"toml": {
		"config.Gateway", "config.Node", "config.Router", "integrity.File", "scenario.Scenario",
		"aqm.AdaptiveRED", "aqm.AVQ", "aqm.PI", "aqm.RED", "aqm.REM", "aqm.VQ", "dqm.LBM", "pcn.Both", "pcn.Excess", "pcn.Threshold",
	},
}

// fields lists every field and key of the documents, by its dotted path.
func (all tree) fields(t *testing.T) (facts []string) {
	declared := map[string]types.Type{}
	for _, p := range all {
		for _, name := range p.Scope().Names() {
			declared[p.Name()+"."+name] = p.Scope().Lookup(name).Type()
		}
	}
	for format, names := range documents {
		for _, name := range names {
			facts = append(facts, fieldsOf(testenv.Named(t, declared, name), format, format+" of "+name+": ", 0)...)
		}
	}
	return facts
}

func fieldsOf(t types.Type, format, path string, depth int) (facts []string) {
	const deepest = 12 // a Bundle holds messages
	switch t := t.Underlying().(type) {
	case interface{ Elem() types.Type }:
		return fieldsOf(t.Elem(), format, path, depth)
	case *types.Struct:
		for i := 0; i < t.NumFields() && depth < deepest; i++ {
			field := t.Field(i)
			switch name, _, _ := strings.Cut(reflect.StructTag(t.Tag(i)).Get(format), ","); {
			case name == "" && field.Embedded():
				facts = append(facts, fieldsOf(field.Type(), format, path, depth+1)...)
			case name != "" && name != "-" && field.Exported():
				facts = append(facts, path+name)
				facts = append(facts, fieldsOf(field.Type(), format, path+name+".", depth+1)...)
			}
		}
	}
	return facts
}

func TestLongNamesStay(t *testing.T) {
	testenv.Long(t)
	released, current := loadTree(t, release.Source(t)), loadTree(t, release.WorkingTree(t))
	t.Run("of the Go API", func(t *testing.T) {
		for _, change := range apidiff.ModuleChanges(released.public(), current.public()).Changes {
			if !change.Compatible {
				t.Error(change.Message)
			}
		}
		release.WantKept(t, released.aliased(), current.aliased())
	})
	t.Run("of JSON fields and keys", func(t *testing.T) { release.WantKept(t, released.fields(t), current.fields(t)) })
}
