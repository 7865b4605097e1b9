package testbed

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

// Shard is one part of a study's runs, counted from 1. The zero value is the whole.
type Shard struct{ Part, Of int }

// ParseShard reads I/N.
func ParseShard(text string) (Shard, error) {
	part, of, _ := strings.Cut(text, "/")
	i, errI := strconv.Atoi(strings.TrimSpace(part))
	n, errN := strconv.Atoi(strings.TrimSpace(of))
	return Shard{i, n}, setting.Require(errI == nil && errN == nil && i >= 1 && i <= n, "shard", "%q is not I/N with I from 1 to N; write, for example, 2/8", text)
}

// partOf deals the runs out in turn.
func partOf(run, parts int) int { return run%parts + 1 }

// take returns the shard's own jobs, and writes into the plan what tells its parts from another study's.
func (s Shard) take(plan *studyFile, jobs []*job, engine Engine) (own []*job, err error) {
	if s == (Shard{}) {
		return jobs, nil
	}
	if err := cmp.Or(
		setting.Require(!plan.single(), "shard", "divides the runs of a study; add --sweep or --repeat"),
		setting.Require(s.Of <= len(jobs), "shard", "asks for %d parts of %d runs; use at most as many parts as runs", s.Of, len(jobs)),
		setting.Between("shard", s.Part, 1, s.Of),
	); err != nil {
		return nil, err
	}
	digest := sha256.New()
	digest.Write([]byte(engine))
	for i, j := range jobs {
		if j.repeat == 0 {
			text, _ := j.scenario.checked.Encode() // a run fails if it cannot be
			digest.Write(text)
		}
		if partOf(i, s.Of) == s.Part {
			own = append(own, j)
		}
	}
	plan.Parts, plan.Digest = s.Of, fmt.Sprintf("%x", digest.Sum(nil))
	return own, nil
}

// AreParts reports whether the folders hold shards of one study.
func AreParts(dirs ...string) bool {
	var first studyFile
	for i, dir := range dirs {
		plan, err := readStudyFile(dir)
		if i == 0 {
			first = plan
		}
		if err != nil || plan.Parts == 0 || !reflect.DeepEqual(plan, first) {
			return false
		}
	}
	return len(dirs) > 0
}

// Merge makes out the folder of the study whose shards are in dirs. It may be one of them, or
// hold an earlier merge of theirs. The outcome is partial if runs are missing, and its warnings name their parts.
func Merge(out string, dirs ...string) (*Outcome, error) {
	if !AreParts(dirs...) {
		return nil, setting.Errorf("", "%s are not parts of one study; name only folders that the same command wrote with --shard", strings.Join(dirs, ", "))
	}
	if entries, _ := os.ReadDir(out); len(entries) > 0 && !AreParts(out, dirs[0]) {
		return nil, &setting.Error{File: out, Problem: "is not empty; choose another folder, or remove this one"}
	}
	plan, _ := readStudyFile(dirs[0])
	if err := result.WriteJSON(filepath.Join(out, studyFileName), plan); err != nil {
		return nil, err
	}
	for _, j := range plan.jobs() {
		for _, dir := range dirs {
			if err := copyRun(filepath.Join(dir, j.dir), filepath.Join(out, j.dir)); err != nil {
				return nil, err
			}
		}
	}
	outcome, err := readFolder(out)
	if err != nil {
		return nil, err
	}
	return outcome, outcome.store(out)
}

// copyRun copies a whole run to where there is none yet.
func copyRun(from, to string) error {
	if !result.IsWhole(from) || result.IsWhole(to) {
		return nil
	}
	// A copy that is cut short must not pass for a run.
	part := to + ".part"
	if err := errors.Join(os.RemoveAll(part), os.CopyFS(part, os.DirFS(from))); err != nil {
		return err
	}
	return errors.Join(os.RemoveAll(to), os.Rename(part, to))
}

// missingParts says which shards have runs left to do, or returns "".
func (f studyFile) missingParts(jobs []*job) string {
	var parts []int
	for i, j := range jobs {
		if f.Parts > 0 && (j.result == nil || j.result.Summary.Partial) {
			parts = append(parts, partOf(i, f.Parts))
		}
	}
	if parts == nil {
		return ""
	}
	var shards []string
	for _, part := range slices.Compact(slices.Sorted(slices.Values(parts))) {
		shards = append(shards, fmt.Sprintf("%d/%d", part, f.Parts))
	}
	return fmt.Sprintf("%d of %d runs are missing; they belong to --shard %s", len(parts), len(jobs), strings.Join(shards, ", "))
}
