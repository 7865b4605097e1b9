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
type ScenarioChecker func(path string, text []byte) (resolved []byte, warnings []string, err error)

// checked is a valid file.
type checked struct {
	path     string
	kind     config.Kind
	daemon   config.File // if it is a daemon's
	resolved []byte      // with all defaults; never for keys
	warnings []string
}

// Check returns the command that validates files. A program without the lab passes nil.
func Check(scenarios ScenarioChecker) *cobra.Command {
	var resolved bool
	short := "Validate daemons' files and scenarios; touches nothing"
	if scenarios == nil {
		short = "Validate daemons' files; touches nothing"
	}
	cmd := &cobra.Command{
		Use: "check FILE...", Short: short, Args: cobra.MinimumNArgs(1),
		Long: short + ".\n\nIt warns of settings that do nothing or contradict others. Daemons' files that\nare named together are taken to be one domain's.",
		RunE: func(cmd *cobra.Command, paths []string) error {
			files, problems := checkAll(paths, scenarios)
			for _, f := range files {
				for _, warning := range f.warnings {
					fmt.Fprintf(cmd.ErrOrStderr(), "warning: %s: %s\n", f.path, warning)
				}
				if resolved {
					fmt.Fprintf(cmd.OutOrStdout(), "%s", f.resolved)
				} else {
					fmt.Fprintf(cmd.OutOrStdout(), "%s: a valid %s\n", f.path, f.kind)
				}
			}
			return problems
		},
	}
	cmd.Flags().BoolVar(&resolved, "print", false, "print the file with every default written out")
	return cmd
}

func checkAll(paths []string, scenarios ScenarioChecker) (files []checked, problems error) {
	gateways := map[string]*config.Gateway{}
	for _, path := range paths {
		f, err := check(path, scenarios)
		if err != nil {
			problems = errors.Join(problems, err)
			continue
		}
		if g, ok := f.daemon.(*config.Gateway); ok {
			gateways[path] = g
		}
		files = append(files, f)
	}
	for i, f := range files {
		if f.daemon != nil {
			files[i].warnings = config.Warn(f.daemon, gateways)
		}
	}
	return files, problems
}

func check(path string, scenarios ScenarioChecker) (f checked, err error) {
	text, err := tomlfile.ReadLimited(path, tomlfile.MaxSize)
	if err != nil {
		return f, err
	}
	doc, err := tomlfile.Parse(path, text)
	if err != nil {
		return f, err
	}
	f.path, f.kind = path, config.KindOf(doc)
	switch {
	case f.kind == config.ScenarioFile && scenarios == nil:
		err = &setting.Error{File: path, Problem: "is a scenario, and this program has no lab; use \"loadgate check\""}
	case f.kind == config.ScenarioFile:
		f.resolved, f.warnings, err = scenarios(path, text)
	case f.kind == config.KeyFile:
		_, err = integrity.Parse(path, text)
	default:
		f.daemon = f.kind.Defaults()
		err = doc.Decode(f.daemon)
		if err == nil {
			f.resolved, err = tomlfile.Encode(f.daemon)
		}
	}
	return f, err
}

func readDaemonFile(path string) (config.File, error) {
	doc, err := tomlfile.Read(path)
	if err != nil {
		return nil, err
	}
	kind := config.KindOf(doc)
	settings := kind.Defaults()
	if settings == nil {
		return nil, &setting.Error{File: path, Problem: "is a " + string(kind) + "; name a gateway's, a node's or a router's file"}
	}
	return settings, doc.Decode(settings)
}
