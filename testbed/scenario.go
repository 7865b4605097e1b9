// Package testbed runs experiments: it loads a scenario, runs it on an engine,
// and stores, reads and reports the result.
package testbed

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/scenarios"
)

// Scenario is an experiment that has been checked. It never changes.
type Scenario struct {
	file    string
	text    []byte
	set     []string
	checked *scenario.Scenario
	// variants are those still to choose from. Meanwhile checked is the first.
	variants []string
}

// Load reads a scenario's file. If there is no such file it takes the built-in one
// of that name, or else NAME.toml. Each of set is KEY=VALUE, with a dotted path
// for KEY, in which * stands for any name.
func Load(name string, set ...string) (*Scenario, error) {
	path, info := findFile(name)
	if text, builtIn := scenarios.Text(name); builtIn && (info == nil || path != name) {
		return Parse(name, text, set...)
	}
	if info == nil && !strings.ContainsAny(name, `./\`) {
		return nil, &setting.Error{File: name, Problem: "is neither a file nor a built-in scenario; " + setting.Suggest(name, scenarios.Names())}
	}
	text, err := tomlfile.ReadLimited(path, tomlfile.MaxSize)
	if err != nil {
		return nil, err
	}
	return Parse(path, text, set...)
}

// Parse is Load for text that is already in memory. Errors call it file.
func Parse(file string, text []byte, set ...string) (*Scenario, error) {
	doc, err := inherit(file, text)
	if err != nil {
		return nil, err
	}
	var chosen string
	others := slices.DeleteFunc(slices.Clone(set), func(assignment string) bool {
		key, value, _ := strings.Cut(assignment, "=")
		if strings.TrimSpace(key) == variantKey {
			chosen = strings.Trim(value, ` "'`)
		}
		return strings.TrimSpace(key) == variantKey
	})
	variants, err := choose(doc, chosen)
	if err != nil {
		return nil, err
	}
	var remarks []string
	for _, assignment := range others {
		warnings, err := scenario.Change(doc, assignment)
		if err != nil {
			return nil, err
		}
		remarks = append(remarks, warnings...)
	}
	checked, err := scenario.Decode(doc, remarks...)
	if err != nil {
		return nil, config.ScenarioFile.Explain(doc, err)
	}
	return &Scenario{file: file, text: slices.Clone(text), set: slices.Clone(set), checked: checked, variants: variants}, nil
}

const variantKey = "variant"

// choose applies a variant. If none is named it takes the first, and returns all the names.
func choose(doc *tomlfile.Document, name string) (open []string, err error) {
	var file struct {
		Variants map[string]tomlfile.Table `toml:"variant"`
	}
	if doc.Has(variantKey) {
		err = tomlfile.Bind(tomlfile.Table{variantKey: doc.Take(variantKey)}, &file)
	}
	names := slices.Sorted(maps.Keys(file.Variants))
	if name != "" {
		err = cmp.Or(err, setting.OneOf(variantKey, name, names...))
	} else if len(names) > 0 {
		open, name = names, names[0]
	}
	if problem, ok := errors.AsType[*setting.Error](err); ok {
		problem.File = doc.Name
	}
	doc.Overlay(file.Variants[name])
	return open, err
}

// Variants returns the names of the scenario's variants, unless one has been
// chosen by setting "variant". A Study runs them all.
func (s *Scenario) Variants() []string { return slices.Clone(s.variants) }

// Warnings names the settings that do nothing, or that contradict others. Those
// that only some variants have begin with the variant's name.
func (s *Scenario) Warnings() []string {
	if len(s.variants) == 0 {
		return s.checked.Warnings()
	}
	var points []result.Point
	for _, variant := range s.variants {
		if chosen, err := s.With(variantKey + "=" + variant); err == nil {
			run := &Result{Summary: Summary{Warnings: chosen.Warnings()}}
			points = append(points, Point{Settings: []result.Setting{{Key: variantKey, Value: variant}}, Runs: []*Result{run}})
		}
	}
	return report.Warnings(points)
}

// With returns the scenario with more keys set.
func (s *Scenario) With(set ...string) (*Scenario, error) {
	if len(set) == 0 {
		return s, nil
	}
	return Parse(s.file, s.text, slices.Concat(s.set, set)...)
}

// Reseeded returns the scenario with n added to its seed.
func (s *Scenario) Reseeded(n int) *Scenario {
	other, checked := *s, *s.checked
	checked.Seed += int64(n)
	other.checked, other.set = &checked, append(slices.Clone(s.set), fmt.Sprint("seed=", checked.Seed))
	return &other
}

// Name returns the file's name without its folder and extension.
func (s *Scenario) Name() string {
	return strings.TrimSuffix(filepath.Base(s.file), filepath.Ext(s.file))
}

// Description returns what the scenario says about itself.
func (s *Scenario) Description() string { return s.checked.Description }

// Duration returns how long the scenario's traffic runs.
func (s *Scenario) Duration() time.Duration { return s.checked.Duration }

// MarshalText returns the scenario as a file with every default written out.
func (s *Scenario) MarshalText() ([]byte, error) { return s.checked.Encode() }
