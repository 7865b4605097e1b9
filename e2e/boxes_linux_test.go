package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/test/testenv"
)

var demoNodes = []string{"alice", "in", "core", "out", "bob"}

// newBoxes cables five namespaces in a row, each with an sshd and a cable to a
// desk, and returns their inventory.
func newBoxes(t *testing.T) (n *network, inventory string) {
	sshd := testenv.Tool(t, "sshd")
	testenv.Tool(t, "ansible-playbook")
	n = newNetwork(t, "auto", "desk")
	key := filepath.Join(n.dir, "key")
	testenv.Output(t, "ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
	inventory = fmt.Sprintf(`all:
  vars:
    ansible_user: root
    ansible_ssh_private_key_file: %s
    ansible_ssh_common_args: -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o LogLevel=ERROR
    ansible_python_interpreter: /usr/bin/python3
    ansible_pipelining: true
    ansible_remote_tmp: %[2]s/tmp
    loadgate_dir: "%[2]s/it's here"
  hosts:
`, key, n.dir)
	for i, name := range demoNodes {
		n.addNode(name)
		ns := n.nodes[name]
		n.ip("desk", "link add name box%d type veth peer name mgmt netns /proc/%d/fd/%d\naddress add 198.19.%[1]d.1/24 dev box%[1]d\nlink set dev box%[1]d up", i, os.Getpid(), ns.Fd())
		n.ip(name, "address add 198.19.%d.2/24 dev mgmt\nlink set dev mgmt up", i)
		var ports []string
		if i > 0 {
			n.ip(demoNodes[i-1], "link add name east type veth peer name west netns /proc/%d/fd/%d\nlink set dev east up", os.Getpid(), ns.Fd())
			n.ip(name, "link set dev west up")
			ports = append(ports, demoNodes[i-1]+": west")
		}
		if i < len(demoNodes)-1 {
			ports = append(ports, demoNodes[i+1]+": east")
		}
		inventory += fmt.Sprintf("    %s: {ansible_host: 198.19.%d.2, loadgate_ports: {%s}}\n", name, i, strings.Join(ports, ", "))

		// It gets a /run of its own, and as the first process of its namespace takes all the others along.
		server := exec.Command("sh", "-c", `mount -t tmpfs none /run && mount -t proc none /proc && mkdir /run/sshd && exec "$0" "$@"`, sshd, "-D", "-e", "-f", "/dev/null", "-h", key,
			"-o", "AuthorizedKeysFile="+key+".pub", "-o", "StrictModes=no", "-o", "PermitRootLogin=yes", "-o", "PidFile=none",
			"-o", "Subsystem=sftp internal-sftp", "-o", "SetEnv=HOME="+n.dir) // not the real root's, whose start-up files may be slow
		server.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID, Unshareflags: syscall.CLONE_NEWNS}
		n.sysctl(name, "ipv4/ip_forward", "1")
		n.launch(name, server).expect("listening")
	}
	return n, n.file("boxes.yml", inventory)
}

func (n *network) atDesk(program string, args ...string) (err error) {
	cmd := exec.Command(program, args...)
	var said strings.Builder
	cmd.Stdout, cmd.Stderr = &said, &said
	cmd.Env = append(os.Environ(), "LC_ALL=C.UTF-8", "ANSIBLE_SSH_ARGS=-o ControlMaster=auto -o ControlPersist=60s", "ANSIBLE_SSH_CONTROL_PATH_DIR="+n.dir, "ANSIBLE_HOME="+filepath.Join(n.dir, "ansible"))
	n.in("desk", func() { err = cmd.Run() })
	if err != nil {
		return fmt.Errorf("%w: %s", err, said.String())
	}
	return nil
}

func (n *network) expectCleanBoxes() {
	n.t.Helper()
	for _, name := range demoNodes {
		n.in(name, func() {
			state := testenv.Output(n.t, "ip", "address") + testenv.Output(n.t, "ip", "route") + testenv.Output(n.t, "tc", "qdisc")
			if strings.Contains(state, "198.18.") || strings.Contains(state, "tbf") {
				n.t.Errorf("%s is left with:\n%s", name, state)
			}
		})
	}
	if left, _ := os.ReadDir(filepath.Join(n.dir, "it's here")); len(left) > 0 {
		n.t.Errorf("folders are left: %v", left)
	}
}

// It runs alone, since Ansible takes all the CPU that there is.
func TestLongBoxes(t *testing.T) {
	testenv.Long(t)
	n, inventory := newBoxes(t)
	measure(t, func(t *trial) {
		dir := filepath.Join(t.TempDir(), "out")
		must(t, n.atDesk("loadgate", "lab", "run", "demo", "--engine", "boxes", "--inventory", inventory, "--out", dir))
		n.expectCleanBoxes()
		run := t.read(dir).Points[0].Runs[0]
		boxes, clocks := summary{t, run.Summary}, run.Run.Rig.Boxes
		netns, _ := lab(t, "loadgate", "demo", "--engine", "netns")
		near(t, "reserved load", boxes.link("bottleneck").ReservedLoad, netns.link("bottleneck").ReservedLoad, 0.05)
		near(t, "goodput, as a share of the link", float64(boxes.traffic("voice").GoodputBps)/4e6, float64(netns.traffic("voice").GoodputBps)/4e6, 0.05)
		near(t, "loss", boxes.traffic("voice").Loss, 0, 0.001)
		for _, name := range demoNodes { // they all have this machine's clock
			near(t, "clock offset of "+name, clocks[name].Offset, 0, clocks[name].Uncertainty+0.002)
		}
		if len(clocks) != len(demoNodes) {
			t.Errorf("clocks: %v", clocks)
		}
	})

	n.sysctl("out", "ipv4/ip_forward", "0")
	err := n.atDesk("loadgate", "lab", "run", "demo", "--engine", "boxes", "--inventory", inventory, "--out", t.TempDir())
	wantMatches(t, []byte(fmt.Sprint(err)), "out: interface .*IP forwarding is off")
	n.expectCleanBoxes()

	n.sysctl("out", "ipv4/ip_forward", "1")
	exported := filepath.Join(t.TempDir(), "export")
	output(t, exec.Command("loadgate", "lab", "export", "demo", "--inventory", inventory, "--out", exported))
	play := func(tags string) {
		must(t, n.atDesk("ansible-playbook", "-i", inventory, "--tags", tags, "--limit", "core", filepath.Join(exported, "playbook.yml")))
	}
	play("deploy,start")
	n.await("core", "its link", func(s control.Status) bool { return s.Queues[0].Interface == "east" })
	must(t, os.WriteFile(filepath.Join(exported, "nodes", "core.toml"), []byte("link.east.rate = '3Mbit'"), 0o600))
	play("deploy,start")
	before := n.status("core", control.Request{Queues: true})
	play("start")
	if after := n.status("core", control.Request{}); before.Queues[0].RateBps != 3e6 || after.Uptime < before.Uptime+200*time.Millisecond {
		t.Errorf("want the changed file applied, and then the daemon left alone: %+v, %+v", before, after)
	}
	folder := filepath.Join(n.dir, "it's here", "core")
	must(t, n.atDesk("ansible", "-i", inventory, "core", "-m", "raw", "-a", fmt.Sprintf(`kill -9 $(cat "%s/daemon.pid")`, folder)))
	play("start")
	n.status("core", control.Request{})

	thesis := filepath.Join(folder, "thesis.txt")
	must(t, os.WriteFile(thesis, nil, 0o600))
	play("clean")
	must(t, os.Remove(thesis), os.Remove(folder))
	n.expectCleanBoxes()
}
