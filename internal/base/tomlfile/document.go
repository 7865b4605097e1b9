// Package tomlfile reads users' TOML files into structs. Every error is a
// *setting.Error that names the file, the line and the key.
package tomlfile

import (
	"errors"
	"strings"

	"github.com/BurntSushi/toml"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

// MaxSize is the largest file that is read.
const MaxSize = units.MB

// Table is a TOML table whose meaning is not known yet.
type Table = map[string]any

// Document is a parsed file.
type Document struct {
	Name string
	text string
	root Table
	set  []string  // keys changed since
	base *Document // that it has inherited from
}

// Read parses the file at path.
func Read(path string) (*Document, error) {
	data, err := ReadLimited(path, MaxSize)
	if err != nil {
		return nil, err
	}
	return Parse(path, data)
}

// Parse parses data, which errors will call name.
func Parse(name string, data []byte) (*Document, error) {
	text, err := Text(name, data)
	if err != nil {
		return nil, err
	}
	d := &Document{Name: name, text: text, root: Table{}}
	if _, err := toml.Decode(text, &d.root); err != nil {
		problem := &setting.Error{File: name, Problem: err.Error()}
		if parseErr, ok := errors.AsType[toml.ParseError](err); ok {
			problem.Line, problem.Key = parseErr.Position.Line, parseErr.LastKey
			problem.Problem = parseErr.Message + ` (the file must be TOML, with words, rates and times in quotes, as in rate = "10Mbit")`
		}
		return nil, problem
	}
	return d, nil
}

// Has reports whether any of the top-level keys is present.
func (d *Document) Has(keys ...string) bool {
	for _, key := range keys {
		if _, ok := d.root[key]; ok {
			return true
		}
	}
	return false
}

// Take removes a top-level key, and returns its value or nil.
func (d *Document) Take(key string) any {
	defer delete(d.root, key)
	return d.root[key]
}

// Validator is a file's content. Validate may also fill in derived defaults.
type Validator interface{ Validate() error }

// Decode fills target, which holds the defaults, and validates it.
func (d *Document) Decode(target Validator) error {
	if len(d.root) == 0 {
		return &setting.Error{File: d.Name, Problem: "is empty, or holds only comments; was it saved?"}
	}
	err := Bind(d.root, target)
	if err == nil {
		err = target.Validate()
	}
	if err == nil {
		return nil
	}
	problem, ok := errors.AsType[*setting.Error](err)
	if !ok {
		return &setting.Error{File: d.Name, Problem: err.Error()}
	}
	located := *problem
	located.File, located.Line = d.locate(problem.Key)
	for _, key := range d.set {
		if strings.HasPrefix(problem.Key+".", key+".") || located.Line == 0 && strings.HasPrefix(key, problem.Key+".") {
			located.File, located.Line = d.Name+", as changed by "+key, 0
		}
	}
	return &located
}

// locate finds the file and line that come nearest to a key, among the document and its bases.
func (d *Document) locate(key string) (file string, line int) {
	file, nearest := d.Name, 0
	for doc := d; doc != nil; doc = doc.base {
		if at, depth := doc.line(key); depth > nearest {
			file, line, nearest = doc.Name, at, depth
			if doc != d {
				file = d.Name + ", in its base " + doc.Name
			}
		}
	}
	return file, line
}

// line returns the line of key, or of the nearest table around it, or 0, and how many of the
// key's names it has found. The library tells a key's position only in an error, so this provokes one.
func (d *Document) line(key string) (line, depth int) {
	var table map[string]toml.Primitive
	meta, err := toml.Decode(d.text, &table)
	for name := range strings.SplitSeq(key, ".") {
		value, ok := table[name]
		if err != nil || !ok {
			break
		}
		if parseErr, ok := errors.AsType[toml.ParseError](meta.PrimitiveDecode(value, &refuser{})); ok {
			line = max(line, parseErr.Position.Line)
		}
		table = nil
		depth++
		err = meta.PrimitiveDecode(value, &table)
	}
	return line, depth
}

type refuser struct{}

func (*refuser) UnmarshalTOML(any) error { return errors.ErrUnsupported }

// Encode writes v as TOML.
func Encode(v any) ([]byte, error) {
	var text strings.Builder
	encoder := toml.NewEncoder(&text)
	encoder.Indent = ""
	err := encoder.Encode(v)
	return []byte(text.String()), err
}

// TableOf returns the settings of a struct as a table that Bind reads back.
func TableOf(v any) (Table, error) {
	text, err := Encode(v)
	if err != nil {
		return nil, err
	}
	table := Table{}
	return table, toml.Unmarshal(text, &table)
}
