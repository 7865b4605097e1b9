package compat

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/loadgate/loadgate/internal/test/release"
	"github.com/loadgate/loadgate/internal/test/testenv"
)

var (
	commandList = regexp.MustCompile(`(?s)Available Commands:\n(.*?)\n\n`)
	flagLine    = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)( \S+)?.*?(\(default [^)]*\))?$`)
)

// commandsOf lists a command's flags and subcommands, from its help.
func commandsOf(t *testing.T, program string, command ...string) []string {
	help, name := testenv.Output(t, program, append(slices.Clone(command), "--help")...), strings.Join(command, " ")
	facts := []string{"the command " + name}
	for _, flag := range flagLine.FindAllStringSubmatch(help, -1) {
		short, long, takesValue, byDefault := flag[1], flag[2], flag[3] != "", flag[4]
		facts = append(facts, fmt.Sprintf("%s %s, which takes a value: %t", name, long, takesValue))
		if short != "" {
			facts = append(facts, fmt.Sprintf("%s %s for %s", name, short, long))
		}
		if byDefault != "" {
			facts = append(facts, fmt.Sprintf("%s %s %s", name, long, byDefault))
		}
	}
	if list := commandList.FindStringSubmatch(help); list != nil {
		for line := range strings.Lines(list[1]) {
			facts = append(facts, commandsOf(t, program, append(slices.Clone(command), strings.Fields(line)[0])...)...)
		}
	}
	return facts
}

// pathsIn lists the fields of some JSON values, each with the kind of its value.
func pathsIn(t *testing.T, prefix, text string) (facts []string) {
	var visit func(path string, value any)
	visit = func(path string, value any) {
		facts = append(facts, fmt.Sprintf("%s is a %T", path, value))
		switch value := value.(type) {
		case map[string]any:
			for name, inner := range value {
				if !strings.HasSuffix(path, ".marks") && !strings.HasSuffix(path, ".drops") { // reasons come by chance
					visit(path+"."+name, inner)
				}
			}
		case []any:
			for _, inner := range value {
				visit(path, inner)
			}
		}
	}
	for decoder := json.NewDecoder(strings.NewReader(text)); decoder.More(); {
		var value any
		if err := decoder.Decode(&value); err != nil {
			t.Fatalf("%s: %v", prefix, err)
		}
		visit(prefix, value)
	}
	return slices.Compact(slices.Sorted(slices.Values(facts)))
}

// contentsOf lists a result folder's files, with their JSON fields and CSV columns.
func contentsOf(t *testing.T, dir string) (facts []string) {
	err := fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		text, err := os.ReadFile(filepath.Join(dir, name))
		facts = append(facts, name)
		switch header, _, _ := strings.Cut(string(text), "\n"); filepath.Ext(name) {
		case ".json":
			facts = append(facts, pathsIn(t, name, string(text))...)
		case ".csv":
			for column := range strings.SplitSeq(strings.TrimSpace(header), ",") {
				facts = append(facts, name+" has the column "+column)
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return facts
}

func TestLongProgramStays(t *testing.T) {
	testenv.Long(t)
	released, current := release.Program(t), filepath.Join(t.TempDir(), "loadgate")
	testenv.Output(t, "go", "build", "-o", current, module+"/cmd/loadgate")

	t.Run("commands and flags", func(t *testing.T) { release.WantKept(t, commandsOf(t, released), commandsOf(t, current)) })

	t.Run("built-in scenarios", func(t *testing.T) {
		files, _ := filepath.Glob(filepath.Join(release.Source(t), "testbed/scenarios/*.toml"))
		examples, _ := filepath.Glob(filepath.Join(release.Source(t), "packaging/examples/*.toml"))
		testenv.Output(t, current, slices.Concat([]string{"check"}, files, examples)...)
		for _, file := range files {
			testenv.Output(t, current, "lab", "list", strings.TrimSuffix(filepath.Base(file), ".toml"))
		}
	})

	t.Run("decoded messages", func(t *testing.T) {
		captures, _ := filepath.Glob(filepath.Join(release.WorkingTree(t), "../shared/captures/*.pcap"))
		if len(captures) == 0 {
			t.Skip("the captures of other implementations are not beside this repository")
		}
		var before, after string
		for _, capture := range captures {
			before += testenv.Output(t, released, "decode", "--json", capture)
			after += testenv.Output(t, current, "decode", "--json", capture)
		}
		release.WantKept(t, pathsIn(t, "message", before), pathsIn(t, "message", after))
	})

	for name, args := range map[string]string{
		"a run":   "side-by-side --set duration=20s --set warmup=5s",
		"TCP":     "tcp --set duration=10s --set warmup=2s",
		"a sweep": "demo --sweep control.threshold=0.5,0.8 --repeat 2",
	} {
		t.Run("the folder of "+name, func(t *testing.T) {
			before, after := filepath.Join(t.TempDir(), "out"), filepath.Join(t.TempDir(), "out")
			printed := testenv.Output(t, released, strings.Fields("lab run "+args+" --engine sim --json --out "+before)...)
			testenv.Output(t, current, strings.Fields("lab run "+args+" --engine sim --out "+after)...)
			release.WantKept(t, contentsOf(t, before), contentsOf(t, after))
			if opened := testenv.Output(t, current, "lab", "report", "--json", before); opened != printed {
				t.Errorf("the release's folder opens as\n%.1000s\nbut held\n%.1000s", opened, printed)
			}
		})
	}
}
