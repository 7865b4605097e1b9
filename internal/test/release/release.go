// Package release gives tests the last release of loadgate, from the git history,
// so that they can hold the working tree to its promises.
package release

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/loadgate/loadgate/internal/test/testenv"
)

// Commit is the release that everything must stay compatible with.
const Commit = "a1f90e5"

// WorkingTree returns the root of this repository.
func WorkingTree(t testing.TB) string {
	t.Helper()
	root, err := exec.Command("git", "rev-parse", "--show-toplevel").Output()
	testenv.Require(t, "a git clone", err)
	return strings.TrimSpace(string(root))
}

// Source returns a folder with the release's files.
func Source(t testing.TB) string {
	t.Helper()
	root := WorkingTree(t)
	testenv.Require(t, "the commit "+Commit+", which a shallow clone lacks", exec.Command("git", "cat-file", "-e", Commit).Run())
	return cached(t, "source", func(dir string) {
		archive := filepath.Join(t.TempDir(), "source.tar")
		testenv.Output(t, "git", "-C", root, "archive", "--output", archive, Commit)
		testenv.Output(t, "tar", "-xf", archive, "-C", dir)
	})
}

// Program returns the path of the release's loadgate.
func Program(t testing.TB) string {
	t.Helper()
	source := Source(t)
	return filepath.Join(cached(t, "bin", func(dir string) {
		testenv.Output(t, "go", "build", "-C", source, "-buildvcs=false", "-o", dir, "./cmd/loadgate")
	}), "loadgate")
}

// cached returns a folder that fill has completed, in this run or an earlier one.
func cached(t testing.TB, name string, fill func(dir string)) string {
	t.Helper()
	cache, err := os.UserCacheDir()
	testenv.Require(t, "a folder for caches", err)
	parent := filepath.Join(cache, "loadgate", Commit)
	dir := filepath.Join(parent, name)
	if _, err := os.Stat(dir); err == nil {
		return dir
	}
	testenv.Require(t, "a folder for caches", os.MkdirAll(parent, 0o755))
	draft, err := os.MkdirTemp(parent, "draft")
	testenv.Require(t, "a folder for caches", err)
	defer os.RemoveAll(draft)
	fill(draft)
	// Another package's tests may have been quicker.
	if err := os.Rename(draft, dir); err != nil && !os.IsExist(err) {
		t.Fatal(err)
	}
	return dir
}

// WantKept fails the test for each fact about the release that is no longer true.
func WantKept(t testing.TB, released, current []string) {
	t.Helper()
	if len(released) < 10 {
		t.Fatalf("only %q is known of the release, so the check itself is broken", released)
	}
	for _, fact := range slices.Compact(slices.Sorted(slices.Values(released))) {
		if !slices.Contains(current, fact) {
			t.Errorf("the release has this, which is gone: %s", fact)
		}
	}
	t.Logf("%d facts checked", len(released))
}
