// Package boxes runs a scenario on real machines. Ansible deploys the program
// and removes it again; in between, each machine is driven over SSH.
package boxes

import (
	"context"
	_ "embed"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/testbed/internal/netns"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

//go:embed playbook.yml
var playbook []byte

// Export writes the nodes' files and the playbook. The inventory may be empty.
func Export(ctx context.Context, s *scenario.Scenario, inventory string, options netns.Options) error {
	if inventory != "" {
		hosts, err := readInventory(ctx, inventory)
		if err == nil {
			s, err = place(s, inventory, hosts)
		}
		if err != nil {
			return err
		}
	}
	return export(s, options)
}

func export(s *scenario.Scenario, options netns.Options) error {
	program, err := exec.LookPath(options.Program)
	if err == nil {
		program, err = filepath.Abs(program)
	}
	roles := map[string]string{}
	for _, node := range s.Network.Nodes {
		command, file, fileErr := s.DaemonFile(node, options.Datapath, trust.DefaultBudget, 0)
		roles[node.Name], err = command, errors.Join(err, fileErr)
		if command != "" {
			err = errors.Join(err, result.WriteFile(filepath.Join(options.Dir, "nodes", node.Name+".toml"), file))
		}
	}
	return errors.Join(err, result.WriteFile(filepath.Join(options.Dir, "playbook.yml"), playbook),
		result.WriteJSON(filepath.Join(options.Dir, "nodes.json"), struct {
			Program string            `json:"exported_program"`
			Roles   map[string]string `json:"loadgate_roles"`
		}{program, roles}))
}

// Run deploys, runs the scenario, and clears up whatever has happened.
func Run(ctx context.Context, s *scenario.Scenario, inventory string, options netns.Options, progress func(result.Progress)) (_ *result.Result, err error) {
	hosts, err := readInventory(ctx, inventory)
	if err == nil {
		s, err = place(s, inventory, hosts)
	}
	if err == nil {
		err = checkSystems(s, inventory, hosts)
	}
	if err != nil {
		return nil, err
	}
	deployment := options
	deployment.Dir, err = os.MkdirTemp("", "loadgate")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(deployment.Dir)
	if err := export(s, deployment); err != nil {
		return nil, err
	}
	play := func(ctx context.Context, tag string) error {
		_, err := ansible(ctx, "ansible-playbook", "--inventory="+inventory, "--tags="+tag, filepath.Join(deployment.Dir, "playbook.yml"))
		return err
	}
	var r *result.Result
	err = play(ctx, "deploy")
	if err == nil {
		boxes := map[string]netns.Box{}
		for name, h := range hosts {
			boxes[name] = h.box(name)
		}
		if options.Dir == "" {
			options.Dir = deployment.Dir
		}
		r, err = netns.RunOn(ctx, s, boxes, options, progress)
	}
	ctx, stop := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Minute)
	defer stop()
	left := play(ctx, "clean")
	if left != nil && err == nil { // the result is good all the same
		r.Summary.Warnings = append(r.Summary.Warnings, "files are left on some boxes: "+left.Error())
	}
	return r, err
}
