package boxes

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/testbed/internal/netns"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

// These are the playbook's too. runDir has the files of one run, and is removed whole.
const defaultDir, runDir = "/opt/loadgate-lab", "loadgate-run"

// host is the variables of one in an inventory. Its name there is its node's.
type host struct {
	// Ports gives the interface that leads to each neighbour.
	Ports map[string]string `json:"loadgate_ports"`
	Dir   string            `json:"loadgate_dir"`

	Address string          `json:"ansible_host"`
	Port    json.Number     `json:"ansible_port"`
	User    string          `json:"ansible_user"`
	Key     string          `json:"ansible_ssh_private_key_file"`
	SSHArgs string          `json:"ansible_ssh_common_args"`
	Become  json.RawMessage `json:"ansible_become"`
}

// ansible runs one of its programs, and returns what that prints.
func ansible(ctx context.Context, program string, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stderr, cmd.Env = &stderr, append(os.Environ(), "LC_ALL=C.UTF-8", "ANSIBLE_NOCOLOR=1", "ANSIBLE_INVENTORY_UNPARSED_FAILED=1")
	out, err := cmd.Output()
	if errors.Is(err, exec.ErrNotFound) {
		return nil, fmt.Errorf("%w; install ansible-core", err)
	}
	if err != nil {
		fatal := slices.DeleteFunc(strings.Split(string(out), "\n"), func(line string) bool {
			return !strings.HasPrefix(line, "fatal:") && !strings.HasPrefix(line, "failed:")
		})
		return nil, fmt.Errorf("%s: %w\n%s", program, err, strings.TrimSpace(strings.Join(append(fatal, stderr.String()), "\n")))
	}
	return out, nil
}

// readInventory lets Ansible read it, in any of its formats.
func readInventory(ctx context.Context, file string) (map[string]host, error) {
	var list struct {
		Meta struct {
			Hosts map[string]host `json:"hostvars"`
		} `json:"_meta"`
	}
	_, err := os.Stat(file)
	if err == nil {
		var out []byte
		out, err = ansible(ctx, "ansible-inventory", "--list", "--inventory="+file)
		if err == nil {
			err = json.Unmarshal(out, &list)
		}
	}
	if err != nil {
		return nil, &setting.Error{File: file, Problem: "cannot be used as an inventory: " + err.Error()}
	}
	return list.Meta.Hosts, nil
}

// place returns a copy of a scenario whose ports are named as the hosts' interfaces.
func place(s *scenario.Scenario, file string, hosts map[string]host) (*scenario.Scenario, error) {
	text, err := s.Encode()
	if err == nil {
		s, err = scenario.Parse("scenario", text)
	}
	if err != nil {
		return nil, err
	}
	for _, node := range s.Network.Nodes {
		var used []string
		for _, port := range node.Ports {
			port.Name = hosts[node.Name].Ports[port.Peer.Node.Name]
			if port.Name == "" || slices.Contains(used, port.Name) || strings.ContainsAny(port.Name, "/: \t\n") {
				return nil, &setting.Error{File: file, Key: node.Name + ".loadgate_ports." + port.Peer.Node.Name, Problem: fmt.Sprintf(
					"must name an interface of its own; each node needs a host of its name, with, for example, loadgate_ports: {%s: eth1}", port.Peer.Node.Name)}
			}
			used = append(used, port.Name)
		}
	}
	return s, nil
}

// ssh reaches a host the way that Ansible would, with a key and without a prompt.
func (h host) ssh(name string, command ...string) *exec.Cmd {
	args := append(strings.Fields(h.SSHArgs), "-T", "-o", "BatchMode=yes", "-o", "ConnectTimeout=10", "-o", "ServerAliveInterval=5")
	for _, option := range [][2]string{{"-p", h.Port.String()}, {"-l", h.User}, {"-i", h.Key}} {
		if option[1] != "" {
			args = append(args, option[:]...)
		}
	}
	args = append(args, "--", cmp.Or(h.Address, name))
	for _, word := range command { // the box's shell reads them
		args = append(args, "'"+strings.ReplaceAll(word, "'", `'\''`)+"'")
	}
	return exec.Command("ssh", args...)
}

func (h host) box(name string) netns.Box {
	dir := path.Join(cmp.Or(h.Dir, defaultDir), name)
	command := []string{path.Join(dir, "loadgate")}
	if slices.Contains([]string{"true", "yes", "1"}, strings.ToLower(strings.Trim(string(h.Become), `"`))) {
		command = slices.Insert(command, 0, "sudo", "-n")
	}
	return netns.Box{Dir: path.Join(dir, runDir), Shell: func(args ...string) *exec.Cmd { return h.ssh(name, slices.Concat(command, args)...) }}
}

// checkSystems refuses a box that does not run Linux. It leaves it to Ansible to tell of one that cannot be reached.
func checkSystems(s *scenario.Scenario, file string, hosts map[string]host) error {
	var asking errgroup.Group
	for _, node := range s.Network.Nodes {
		asking.Go(func() error {
			answer, _ := hosts[node.Name].ssh(node.Name, "uname", "-s").Output()
			if words := strings.Fields(string(answer)); len(words) > 0 && words[len(words)-1] != "Linux" {
				return &setting.Error{File: file, Key: node.Name, Problem: fmt.Sprintf(
					"runs %s, and the boxes engine needs Linux; deploy the daemons with \"loadgate lab export\", and drive them with send and receive", words[len(words)-1])}
			}
			return nil
		})
	}
	return asking.Wait()
}
