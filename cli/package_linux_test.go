package cli

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/loadgate/loadgate/internal/test/testenv"
)

func TestPackage(t *testing.T) {
	if !*long {
		t.Skip("it compiles everything again, and so needs -long")
	}
	for _, tool := range []string{"dpkg-deb", "systemd-analyze", "man"} {
		testenv.Tool(t, tool)
	}
	testenv.Root(t)
	dist, root := t.TempDir(), t.TempDir()
	testenv.Output(t, "bash", "../packaging/build.sh", dist, "linux/"+runtime.GOARCH)
	packages, _ := filepath.Glob(filepath.Join(dist, "*.deb"))
	testenv.Output(t, "dpkg-deb", append(append([]string{"--extract"}, packages...), root)...)

	examples, _ := filepath.Glob(filepath.Join(root, "usr/share/doc/loadgate/examples/*.toml"))
	wantMatches(t, []byte(testenv.Output(t, filepath.Join(root, "usr/bin/loadgate"), append([]string{"check"}, examples...)...)),
		"gateway.toml: a valid gateway", "node.toml: a valid node", "router.toml: a valid router")
	wantMatches(t, []byte(testenv.Output(t, "man", "-l", filepath.Join(root, "usr/share/man/man1/loadgate-lab-run.1.gz"))), "sweep")

	// The units name the installed program, so they are checked with the package laid over /usr.
	verify := exec.Command("sh", "-c", `mount -t overlay none -o "lowerdir=$0/usr:/usr" /usr && systemd-analyze verify --man=no "$0"/lib/systemd/system/*.service 2>&1`, root)
	verify.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if complaints := output(t, verify); len(complaints) > 0 {
		t.Errorf("%s", complaints)
	}
}

// Under its unit, a daemon has only these capabilities.
func TestTheUnitsCapabilitiesSuffice(t *testing.T) {
	setpriv := testenv.Tool(t, "setpriv")
	t.Parallel()
	unit, err := os.ReadFile("../packaging/loadgate.service.in")
	must(t, err)
	_, line, _ := strings.Cut(string(unit), "\nCapabilityBoundingSet=")
	line, _, _ = strings.Cut(line, "\n")
	set := "--bounding-set=-all" + strings.ReplaceAll(" "+strings.ToLower(line), " cap_", ",+")

	c := newChain(t, "alice", "in", "core")
	must(t, os.Symlink(setpriv, filepath.Join(c.dir, "setpriv")))
	args := []string{set, "--no-new-privs", filepath.Join(c.dir, "loadgate"), "gateway", "-c", c.file("in.toml", ingressFile+nodeFile)}
	c.startAs(nil, "in", "setpriv", args...).expect("datapath=bpf").stop(syscall.SIGKILL)
	c.startAs(nil, "in", "setpriv", args...).expect("(?s)taking over.*datapath=bpf")
}
