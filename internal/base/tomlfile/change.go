package tomlfile

import (
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"

	"github.com/loadgate/loadgate/internal/base/setting"
)

// Inherit fills in what the document lacks from another.
func (d *Document) Inherit(base *Document) { d.root, d.base = merge(base.root, d.root), base }

// Overlay changes the keys that a table has.
func (d *Document) Overlay(table Table) { d.root = merge(d.root, table) }

// merge joins tables key by key. One that names a scheme is taken whole, since
// the other's keys are another scheme's.
func merge(under, over Table) Table {
	merged := maps.Clone(under)
	for key, value := range over {
		inner, isTable := value.(Table)
		if below, both := merged[key].(Table); both && isTable && inner["scheme"] == nil {
			value = merge(below, inner)
		}
		merged[key] = value
	}
	return merged
}

// Assignment is a dotted key with a value.
type Assignment struct {
	Key   string
	Value any
}

// Expand reads KEY=VALUE. A VALUE that is not TOML is a string. A * in KEY
// stands for any part of a name, and gives an assignment for each name that matches.
func (d *Document) Expand(text string) (all []Assignment, err error) {
	key, value, ok := strings.Cut(text, "=")
	key, value = strings.TrimSpace(key), strings.TrimSpace(value)
	if !ok || key == "" {
		return nil, &setting.Error{Key: text, Problem: "is not KEY=VALUE; write, for example, control.threshold=0.9"}
	}
	for _, key := range matches(d.root, strings.Split(key, ".")) {
		var parsed Table // anew, so that no two keys share a table
		if _, err := toml.Decode("value = "+value, &parsed); err != nil || len(parsed) != 1 {
			parsed = Table{"value": value}
		}
		all = append(all, Assignment{key, parsed["value"]})
	}
	if all == nil {
		return nil, &setting.Error{File: d.Name, Key: key, Problem: "matches no name in the file; write, for example, link.*.rate"}
	}
	return all, nil
}

func matches(table Table, pattern []string) (keys []string) {
	names := pattern[:1]
	if strings.Contains(pattern[0], "*") {
		names = slices.DeleteFunc(slices.Sorted(maps.Keys(table)), func(name string) bool {
			ok, _ := path.Match(pattern[0], name) // a bad pattern matches nothing
			return !ok
		})
	}
	if len(pattern) == 1 {
		return names
	}
	for _, name := range names {
		inner, _ := table[name].(Table)
		for _, rest := range matches(inner, pattern[1:]) {
			keys = append(keys, name+"."+rest)
		}
	}
	return keys
}

// Set applies KEY=VALUE, as Expand reads it.
func (d *Document) Set(text string) error {
	all, err := d.Expand(text)
	for _, a := range all {
		if err == nil {
			err = d.Assign(a)
		}
	}
	return err
}

// Assign changes a key, and makes the tables around it.
func (d *Document) Assign(a Assignment) error {
	names, table := strings.Split(a.Key, "."), d.root
	for _, name := range names[:len(names)-1] {
		if table[name] == nil {
			table[name] = Table{}
		}
		inner, ok := asTable(table[name])
		if !ok {
			return &setting.Error{Key: a.Key, Problem: name + " is not a table; set it as a whole"}
		}
		table[name], table = inner, inner
	}
	table[names[len(names)-1]] = a.Value
	d.set = append(d.set, a.Key)
	return nil
}

// Table returns the one at a dotted key, or nil.
func (d *Document) Table(key string) Table {
	table := d.root
	for name := range strings.SplitSeq(key, ".") {
		table, _ = asTable(table[name])
	}
	return table
}
