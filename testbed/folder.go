package testbed

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

// A study of more than one run has this file, and a result folder for each run.
const studyFileName = "study.json"

type studyFile struct {
	Format int     `json:"format"`
	Name   string  `json:"name"`
	Sweeps []Sweep `json:"sweeps,omitempty"`
	Repeat int     `json:"repeat"`
	// A study that is done in shards has their number, and a digest of its scenarios and its engine.
	Parts  int    `json:"parts,omitempty"`
	Digest string `json:"digest,omitempty"`
}

func (f studyFile) single() bool { return len(f.Sweeps) == 0 && f.Repeat == 1 }

// jobs lists the runs with their folders. Each round of seeds comes before the
// next, so that an interrupted study already has every point.
func (f studyFile) jobs() (jobs []*job) {
	if f.single() {
		return []*job{{}}
	}
	points := product(f.Sweeps)
	for repeat := range f.Repeat {
		for i, settings := range points {
			words := []string{fmt.Sprintf("%02d", i+1)}
			for _, s := range settings {
				words = append(words, s.Value)
			}
			dir := filepath.Join("runs", report.FileName(strings.Join(words, " ")), fmt.Sprint(repeat+1))
			jobs = append(jobs, &job{point: i, repeat: repeat, dir: dir})
		}
	}
	return jobs
}

// outcome gathers the jobs that have a result. One that was cut short would
// spoil a mean, so it stands only where there is nothing else.
func (f studyFile) outcome(jobs []*job) *Outcome {
	o := &Outcome{Name: f.Name, single: f.single()}
	points := product(f.Sweeps)
	whole, cut := make([][]*Result, len(points)), make([][]*Result, len(points))
	for _, j := range jobs {
		switch {
		case j.result == nil:
			o.Partial = true
		case j.result.Summary.Partial:
			o.Partial, cut[j.point] = true, []*Result{j.result}
		default:
			whole[j.point] = append(whole[j.point], j.result)
		}
	}
	for i, runs := range whole {
		if runs == nil {
			runs = cut[i]
		}
		if runs != nil {
			o.Points = append(o.Points, Point{Settings: points[i], Runs: runs})
		}
	}
	return o
}

// claim makes sure that nothing in the folder gets lost. If it holds the same
// study, the jobs that are done get their results.
func claim(options Options, plan studyFile, jobs []*job) error {
	dir := options.Dir
	taken := func(why string) error {
		return &setting.Error{File: dir, Problem: why + "; choose another folder, or remove this one"}
	}
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return taken("cannot hold results (" + err.Error() + ")")
	}
	// Another shard may be writing its first file.
	if slices.ContainsFunc(entries, func(e os.DirEntry) bool { return !strings.HasSuffix(e.Name(), ".part") }) {
		before, err := readStudyFile(dir)
		if err != nil || before.single() || plan.single() {
			return taken("is not empty")
		}
		if !reflect.DeepEqual(product(before.Sweeps), product(plan.Sweeps)) || before.Repeat > plan.Repeat {
			return taken("holds a study with other sweeps or more repeats")
		}
		if before.Parts > 0 && plan.Parts > 0 && before.Digest != plan.Digest {
			return taken("holds parts of another scenario or engine")
		}
		for _, j := range jobs {
			if !j.resume(options) {
				return taken("holds runs of another scenario, engine or data path")
			}
		}
	}
	if plan.single() {
		return os.MkdirAll(dir, 0o777)
	}
	return result.WriteJSON(filepath.Join(dir, studyFileName), plan)
}

// resume takes over the job's stored result, if it is whole. It reports false
// if that is the result of something else.
func (j *job) resume(options Options) bool {
	r, err := result.Read(j.dir)
	if err != nil {
		return true // not run yet
	}
	text, _ := j.scenario.checked.Encode()
	otherPath := options.Datapath != "auto" && r.Summary.Datapath != "none" && r.Summary.Datapath != "htb" && r.Summary.Datapath != options.Datapath
	if !bytes.Equal(text, r.Scenario) || r.Summary.Engine != string(options.Engine) || otherPath {
		return false
	}
	if !r.Summary.Partial {
		j.result = r
		j.dropDetails()
	}
	return true
}

// readStudyFile takes a folder without one for that of a single run.
func readStudyFile(dir string) (f studyFile, err error) {
	path := filepath.Join(dir, studyFileName)
	data, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return studyFile{Repeat: 1}, nil
	}
	if err == nil {
		err = json.Unmarshal(data, &f)
	}
	if err == nil {
		err = errors.Join(f.validate(), setting.Require(f.Format == scenario.Format, "format", "is %d; use a newer loadgate", f.Format))
	}
	if err != nil {
		return f, &setting.Error{File: path, Problem: "cannot be used: " + err.Error()}
	}
	return f, nil
}

// Read loads the folders of runs or studies, whole or interrupted. Several are
// set side by side, each named by its folder.
func Read(dirs ...string) (*Outcome, error) {
	if len(dirs) == 1 {
		return readFolder(dirs[0])
	}
	all := &Outcome{Name: "comparison"}
	names := shortNames(dirs)
	for i, dir := range dirs {
		o, err := readFolder(dir)
		if err != nil {
			return nil, err
		}
		for _, p := range o.Points {
			p.Source = names[i]
			all.Points = append(all.Points, p)
		}
		all.Partial = all.Partial || o.Partial
		if o.missing != "" {
			all.missing = strings.TrimPrefix(all.missing+". "+names[i]+": "+o.missing, ". ")
		}
	}
	return all, setting.Require(len(dirs) > 0, "", "name at least one result folder")
}

// shortNames returns the folders' last names if those all differ, or else their paths.
func shortNames(dirs []string) []string {
	var names []string
	for _, dir := range dirs {
		name := filepath.Base(dir)
		if slices.Contains(names, name) {
			return dirs
		}
		names = append(names, name)
	}
	return names
}

func readFolder(dir string) (*Outcome, error) {
	plan, err := readStudyFile(dir)
	if err != nil {
		return nil, err
	}
	jobs := plan.jobs()
	for _, j := range jobs {
		j.dir = filepath.Join(dir, j.dir)
		if _, err := os.Stat(filepath.Join(j.dir, result.SummaryFile)); err != nil {
			continue
		}
		j.result, err = result.Read(j.dir)
		if err != nil {
			return nil, err
		}
		j.dropDetails()
		plan.Name = j.result.Run.Name
	}
	outcome := plan.outcome(jobs)
	outcome.missing = plan.missingParts(jobs)
	if len(outcome.Points) == 0 {
		return nil, &setting.Error{File: dir, Problem: "holds no result; name a folder that \"lab run\" wrote"}
	}
	return outcome, nil
}
