package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/transport/integrity"
	"github.com/loadgate/loadgate/testbed"
)

func checkCommand() *cobra.Command {
	var resolved bool
	cmd := &cobra.Command{
		Use: "check FILE...", Short: "Validate daemons' files and scenarios; touches nothing", Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, paths []string) (problems error) {
			for _, path := range paths {
				kind, text, err := check(path)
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
func check(path string) (kind string, resolved []byte, err error) {
	text, err := tomlfile.ReadLimited(path, tomlfile.MaxSize)
	if err != nil {
		return "", nil, err
	}
	doc, err := tomlfile.Parse(path, text)
	if err != nil {
		return "", nil, err
	}
	if doc.Has("duration", "hosts", "wires", "traffic", "base", "variant") {
		s, err := testbed.Parse(path, text)
		if err != nil {
			return "", nil, err
		}
		for _, variant := range s.Variants() {
			if _, err := s.With("variant=" + variant); err != nil {
				return "", nil, err
			}
		}
		resolved, err = s.MarshalText()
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

func daemonFile(doc *tomlfile.Document) (kind string, defaults config.File) {
	if doc.Has("edge", "core", "control") {
		return "gateway", config.NewGateway()
	}
	if doc.Has("scheduler", "reservable", "policy", "keys", "udp", "max_flows", "refresh") {
		return "router", config.NewRouter()
	}
	return "node", &config.Node{}
}
