package boxes

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

func TestABoxThatIsNotLinuxIsRefused(t *testing.T) {
	dir := t.TempDir()
	ssh := "#!" + testenv.Tool(t, "sh") + "\ncase \"$*\" in *bsd*) echo FreeBSD;; *off*) exit 255;; *) echo Welcome; echo Linux;; esac\n"
	if err := os.WriteFile(filepath.Join(dir, "ssh"), []byte(ssh), 0o700); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", dir)
	s := &scenario.Scenario{}
	s.Network = &scenario.Network{Nodes: []*scenario.Node{{Name: "in"}, {Name: "core"}}}
	if err := checkSystems(s, "boxes.yml", map[string]host{"in": {Address: "off"}}); err != nil {
		t.Error(err)
	}
	err := checkSystems(s, "boxes.yml", map[string]host{"core": {Address: "bsd"}})
	if err == nil || !regexp.MustCompile(`^boxes.yml: core: runs FreeBSD.*lab export`).MatchString(err.Error()) {
		t.Error(err)
	}
}
