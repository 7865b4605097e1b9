package command

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/loadgate/loadgate/internal/daemon/doctor"
)

// Doctor returns the command that examines a machine.
func Doctor() *cobra.Command {
	var path string
	var asJSON bool
	cmd := &cobra.Command{
		Use: "doctor -c FILE", Short: "Find what keeps this machine from protecting flows; changes nothing", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			file, err := readDaemonFile(path)
			if err != nil {
				return err
			}
			findings := append([]doctor.Finding{}, slices.Concat(doctor.Machine(file), doctor.Daemon(file))...)
			switch out := cmd.OutOrStdout(); {
			case asJSON:
				err = PrintJSON(out, map[string][]doctor.Finding{"findings": findings})
			case len(findings) == 0:
				fmt.Fprintln(out, "nothing is wrong")
			default:
				for _, f := range findings {
					fmt.Fprintf(out, "%s: %s\n  cure: %s\n", map[bool]string{true: "fault", false: "check"}[f.Certain], f.Problem, f.Cure)
				}
			}
			if err == nil && slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Certain }) {
				return ErrReported
			}
			return err
		},
	}
	cmd.Flags().StringVarP(&path, "config", "c", "", "the daemon's `file`")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cobra.CheckErr(cmd.MarkFlagRequired("config"))
	return cmd
}

// Clean returns the command that tidies up after a killed daemon.
func Clean() *cobra.Command {
	return &cobra.Command{
		Use: "clean", Short: "Remove the programs, rules and rate limits that a killed daemon has left", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			removed, err := doctor.Clean()
			if err != nil {
				return err
			}
			for _, what := range removed {
				fmt.Fprintln(cmd.OutOrStdout(), "removed", what)
			}
			if len(removed) == 0 {
				fmt.Fprintln(cmd.OutOrStdout(), "nothing was left")
			}
			return nil
		},
	}
}
