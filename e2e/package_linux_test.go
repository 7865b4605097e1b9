package e2e

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/test/testenv"
)

func TestLongPackage(t *testing.T) {
	testenv.Long(t)
	for _, tool := range []string{"dpkg-deb", "systemd-analyze", "man"} {
		testenv.Tool(t, tool)
	}
	testenv.Root(t)
	dist, root := t.TempDir(), t.TempDir()
	testenv.Output(t, "bash", "../packaging/build.sh", dist, "linux/"+runtime.GOARCH)
	packages, _ := filepath.Glob(filepath.Join(dist, "*.deb"))
	testenv.Output(t, "dpkg-deb", append(append([]string{"--extract"}, packages...), root)...)

	examples, _ := filepath.Glob(filepath.Join(root, "usr/share/doc/loadgate/examples/*.toml"))
	wantMatches(t, []byte(testenv.Output(t, filepath.Join(root, "usr/bin/loadgated"), append([]string{"check"}, examples...)...)),
		"gateway.toml: a valid gateway", "node.toml: a valid node", "router.toml: a valid router")
	wantMatches(t, []byte(testenv.Output(t, "man", "-l", filepath.Join(root, "usr/share/man/man1/loadgate-lab-run.1.gz"))), "sweep")
	wantMatches(t, []byte(testenv.Output(t, "man", "-l", filepath.Join(root, "usr/share/man/man1/loadgated-gateway.1.gz"))), "SIGHUP")
	wantMatches(t, []byte(testenv.Output(t, filepath.Join(root, "usr/bin/loadgate"), "lab", "list")), "voice")
	small, err := os.Stat(filepath.Join(root, "usr/bin/loadgated"))
	must(t, err)
	t.Logf("loadgated has %d bytes", small.Size())
	if small.Size() >= 16e6 {
		t.Error("that is 16 MB or more; has the lab come into it?")
	}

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

	n := newNetwork(t, "auto", "alice in core out")
	args := []string{set, "--no-new-privs", "loadgated", "gateway", "-c", n.file("in.toml", n.sides("in")+"link.to-core = {rate = '10Mbit', aqm = 'lbm'}")}
	n.startAs(nil, "in", setpriv, args...).expect("datapath=bpf").stop(syscall.SIGKILL)
	n.startAs(nil, "in", setpriv, args...).expect("(?s)taking over.*datapath=bpf")
}

func TestSystemdHearsOfReadiness(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "auto", "in core out")
	systemd, err := net.ListenPacket("unixgram", filepath.Join(n.dir, "notify"))
	must(t, err)
	defer systemd.Close()
	start := func(file string) *process {
		return n.startAs(nil, "core", "env", "NOTIFY_SOCKET="+systemd.LocalAddr().String(), "loadgated", "node", "-c", n.file("node.toml", file))
	}
	hear := func(patience time.Duration) string {
		said := make([]byte, 100)
		must(t, systemd.SetDeadline(time.Now().Add(patience)))
		size, _, _ := systemd.ReadFrom(said)
		return string(said[:max(size, 0)])
	}
	<-start("link.missing = {rate = '1Mbit'}").exited
	if said := hear(10 * time.Millisecond); said != "" {
		t.Errorf("a daemon that has failed says %q", said)
	}
	start(bottleneck)
	if said := hear(20 * time.Second); said != "READY=1" {
		t.Fatalf("the daemon says %q", said)
	}
	wantMatches(t, n.run("core", "tc", "qdisc", "show", "dev", "to-out"), "tbf")
	wantMatches(t, n.run("core", "loadgated", "show", "queues"), "to-out +lbm")
}
