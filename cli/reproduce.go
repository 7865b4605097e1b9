package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/loadgate/loadgate/internal/daemon/command"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/reproduce"
)

func reproduceCommand() *cobra.Command {
	var options reproduce.Options
	var asJSON bool
	cmd := &cobra.Command{
		Use: "reproduce [NAME...]", Short: "Run the experiments of a paper, or of all, and judge its claims", ValidArgs: reproduce.Names(),
		Long:    "Run the experiments of a paper, or of all, and judge its claims.\nThe names are " + strings.Join(reproduce.Names(), ", ") + ".\nThe last is loadgate's own promise, on hundreds of domains drawn at random.",
		Example: "  loadgate lab reproduce kom",
		RunE: func(cmd *cobra.Command, names []string) (err error) {
			tidy, err := prepare(cmd, &options.Options, strings.Join(append([]string{"reproduce"}, names...), "-"))
			if err != nil {
				return err
			}
			findings, err := reproduce.Run(cmd.Context(), options, names...)
			tidy()
			if err != nil {
				return err
			}
			if asJSON {
				err = command.PrintJSON(cmd.OutOrStdout(), findings)
			} else {
				findings.Print(cmd.OutOrStdout())
			}
			fmt.Fprintln(cmd.ErrOrStderr(), "\nReport:", testbed.ReportPath(options.Dir))
			return err
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar((*string)(&options.Engine), "engine", "sim", "sim, or netns for the main experiments of kom, pcn-termination and promise")
	flags.StringVar(&options.Datapath, "datapath", "auto", "what handles real packets: auto, bpf or nfqueue")
	flags.BoolVar(&options.Full, "full", false, "take the papers' own lengths and numbers of runs (up to hours)")
	flags.StringVar(&options.Dir, "out", "", "the result `folder` (default results/reproduce-NAME-TIME)")
	flags.BoolVar(&asJSON, "json", false, "print the claims as JSON")
	return cmd
}
