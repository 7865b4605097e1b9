package command

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/transport/integrity"
)

// ScenarioChecker validates a scenario, and returns it with all defaults.
type ScenarioChecker func(path string, text []byte) (resolved []byte, err error)

// Check returns the command that validates files. A program without the lab passes nil.
func Check(scenarios ScenarioChecker) *cobra.Command {
	var resolved bool
	short := "Validate daemons' files and scenarios; touches nothing"
	if scenarios == nil {
		short = "Validate daemons' files; touches nothing"
	}
	cmd := &cobra.Command{
		Use: "check FILE...", Short: short, Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, paths []string) (problems error) {
			for _, path := range paths {
				kind, text, err := check(path, scenarios)
				switch {
				case err != nil:
					problems = errors.Join(problems, err)
				case resolved:
					fmt.Fprintf(cmd.OutOrStdout(), "%s", text)
				default:
					fmt.Fprintf(cmd.OutOrStdout(), "%s: a valid %s\n", path, kind)
				}
			}
			return problems
		},
	}
	cmd.Flags().BoolVar(&resolved, "print", false, "print the file with every default written out")
	return cmd
}

// check tells a file's kind by its keys, and returns it with all defaults.
func check(path string, scenarios ScenarioChecker) (kind string, resolved []byte, err error) {
	text, err := tomlfile.ReadLimited(path, tomlfile.MaxSize)
	if err != nil {
		return "", nil, err
	}
	doc, err := tomlfile.Parse(path, text)
	if err != nil {
		return "", nil, err
	}
	if doc.Has("duration", "hosts", "wires", "traffic", "base", "variant") {
		if scenarios == nil {
			return "", nil, &setting.Error{File: path, Problem: "is a scenario, and this program has no lab; use \"loadgate check\""}
		}
		resolved, err = scenarios(path, text)
		return "scenario", resolved, err
	}
	if doc.Has("key") {
		_, err := integrity.Parse(path, text)
		return "file of keys", nil, err // and never printed
	}
	kind, settings := daemonFile(doc)
	if err := doc.Decode(settings); err != nil {
		return "", nil, err
	}
	resolved, err = tomlfile.Encode(settings)
	return kind + " file", resolved, err
}

func readDaemonFile(path string) (config.File, error) {
	doc, err := tomlfile.Read(path)
	if err != nil {
		return nil, err
	}
	_, settings := daemonFile(doc)
	return settings, doc.Decode(settings)
}

func daemonFile(doc *tomlfile.Document) (kind string, defaults config.File) {
	if doc.Has("edge", "core", "control") {
		return "gateway", config.NewGateway()
	}
	if doc.Has("scheduler", "reservable", "policy", "budget", "trusted", "keys", "udp", "max_flows", "refresh") {
		return "router", config.NewRouter()
	}
	return "node", &config.Node{}
}
