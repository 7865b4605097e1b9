package result

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/units"
)

// The files of a result folder.
const (
	SummaryFile  = "summary.json"
	RunFile      = "run.json"
	SeriesFile   = "series.csv"
	DelaysFile   = "delays.csv"
	FlowsFile    = "flows.csv"
	ScenarioFile = "scenario.toml"
)

// Write stores the result in a folder. The summary comes last, so a folder that
// has one is whole.
func (r *Result) Write(dir string) error {
	if r.Flows != nil {
		if err := WriteFile(filepath.Join(dir, FlowsFile), r.Flows); err != nil {
			return err
		}
	}
	if err := errors.Join(
		WriteFile(filepath.Join(dir, ScenarioFile), r.Scenario),
		WriteFile(filepath.Join(dir, SeriesFile), r.Series.CSV()),
		WriteFile(filepath.Join(dir, DelaysFile), r.Delays.CSV()),
		WriteJSON(filepath.Join(dir, RunFile), r.Run),
	); err != nil {
		return err
	}
	return WriteJSON(filepath.Join(dir, SummaryFile), r.Summary)
}

// WriteJSON stores a value as WriteFile does.
func WriteJSON[T any](path string, value T) error {
	data, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	return WriteFile(path, append(data, '\n'))
}

// WriteFile stores a file whole or not at all, and makes its folder.
func WriteFile(path string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return err
	}
	part := fmt.Sprintf("%s.%x.part", path, rand.Uint64()) // shards on several machines may write the same file
	if err := os.WriteFile(part, data, 0o666); err != nil {
		return errors.Join(err, os.RemoveAll(part))
	}
	return os.Rename(part, path)
}

// IsWhole reports whether a folder holds a run that was not cut short.
func IsWhole(dir string) bool {
	var s Summary
	return read(dir, SummaryFile, s.parse) == nil && !s.Partial
}

// Read loads a result folder.
func Read(dir string) (*Result, error) {
	r := &Result{}
	if err := read(dir, SummaryFile, r.Summary.parse); err != nil {
		return nil, err
	}
	return r, cmp.Or(
		read(dir, RunFile, func(data []byte) error { return json.Unmarshal(data, &r.Run) }),
		read(dir, ScenarioFile, func(data []byte) error { r.Scenario = data; return nil }),
		read(dir, SeriesFile, func(data []byte) (err error) { r.Series, err = parseSheet(data); return err }),
		read(dir, DelaysFile, func(data []byte) (err error) { r.Delays, err = parseSheet(data); return err }),
	)
}

func (s *Summary) parse(data []byte) error {
	if err := json.Unmarshal(data, s); err != nil {
		return err
	}
	if s.Format != scenario.Format {
		return fmt.Errorf("it has format %d, and this loadgate reads format %d", s.Format, scenario.Format)
	}
	return nil
}

func read(dir, name string, parse func([]byte) error) error {
	path := filepath.Join(dir, name)
	data, err := tomlfile.ReadLimited(path, units.GB)
	if err != nil {
		return err
	}
	text, err := tomlfile.Text(path, data)
	if err != nil {
		return err
	}
	if err := parse([]byte(text)); err != nil {
		return &setting.Error{File: path, Problem: "cannot be used: " + err.Error()}
	}
	return nil
}
