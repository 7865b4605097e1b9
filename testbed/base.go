package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/testbed/scenarios"
)

// inherit parses a file, with the scenario that it names as its base. The heirs are the files that build on it.
func inherit(file string, text []byte, heirs ...os.FileInfo) (*tomlfile.Document, error) {
	doc, err := tomlfile.Parse(file, text)
	if err != nil || !doc.Has("base") {
		return doc, err
	}
	name := fmt.Sprint(doc.Take("base"))
	var base *tomlfile.Document
	if text, builtIn := scenarios.Text(name); builtIn {
		base, err = inherit(name, text)
	} else {
		base, err = readBase(file, name, heirs)
	}
	if err == nil {
		doc.Inherit(base)
	}
	return doc, err
}

// readBase reads a user's file, whose path starts from the folder of its heir.
func readBase(heir, name string, heirs []os.FileInfo) (*tomlfile.Document, error) {
	path := name
	if !filepath.IsAbs(path) {
		path = filepath.Join(filepath.Dir(heir), name)
	}
	path, info := findFile(path)
	switch {
	case info == nil:
		return nil, &setting.Error{File: heir, Key: "base", Problem: "is neither a file beside this one nor a built-in scenario; " + setting.Suggest(name, scenarios.Names())}
	case slices.ContainsFunc(heirs, func(other os.FileInfo) bool { return os.SameFile(info, other) }):
		return nil, &setting.Error{File: heir, Key: "base", Problem: "leads round in a circle, through " + path + "; remove it from one of the files"}
	}
	text, err := tomlfile.ReadLimited(path, tomlfile.MaxSize)
	if err != nil {
		return nil, err
	}
	base, err := inherit(path, text, append(heirs, info)...)
	if err != nil {
		return nil, err
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	anchorTraces(base.Table("traffic"), dir)
	anchorTraces(base.Table(variantKey), dir)
	return base, err
}

// findFile returns the file of that name, with or without its extension. Its info is nil if there is none.
func findFile(name string) (path string, info os.FileInfo) {
	for _, path := range []string{name, name + ".toml"} {
		if info, err := os.Stat(path); err == nil && !info.IsDir() {
			return path, info
		}
	}
	return name, nil
}

// anchorTraces keeps a base's traces where they are, wherever its heir is.
func anchorTraces(table tomlfile.Table, dir string) {
	for key, value := range table {
		switch value := value.(type) {
		case tomlfile.Table:
			anchorTraces(value, dir)
		case string:
			if key == "trace" && !filepath.IsAbs(value) {
				table[key] = filepath.Join(dir, value)
			}
		}
	}
}
