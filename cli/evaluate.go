package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/daemon/command"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/evaluate"
	"github.com/loadgate/loadgate/units"
)

func evaluateCommand() *cobra.Command {
	var options evaluate.Options
	var rate string
	var paper paperFlags
	var asJSON bool
	cmd := &cobra.Command{
		Use: "evaluate SCHEME...", Short: "Compare AQM schemes in the scenarios of RFC 7928", Args: cobra.MinimumNArgs(1),
		Long:    "Compare AQM schemes, and droptail, in the scenarios of RFC 7928.\nThe scenarios are " + strings.Join(evaluate.Names(), ", ") + ".",
		Example: "  loadgate lab evaluate codel pie fq_codel red\n  loadgate lab evaluate codel '{scheme=\"codel\", target=\"15ms\"}' --only mild,heavy",
		RunE: func(cmd *cobra.Command, schemes []string) (err error) {
			options.Rate, err = units.ParseRate(rate)
			if err != nil {
				return setting.Errorf("--rate", "%v", err)
			}
			if err := paper.check(cmd); err != nil {
				return err
			}
			tidy, err := prepare(cmd, &options.Options, "evaluate")
			if err != nil {
				return err
			}
			evaluation, err := evaluate.Run(cmd.Context(), options, schemes...)
			tidy()
			if err == nil {
				err = paper.write(cmd, evaluation, options.Dir)
			}
			if err != nil {
				return err
			}
			if asJSON {
				err = command.PrintJSON(cmd.OutOrStdout(), evaluation)
			} else {
				evaluation.Print(cmd.OutOrStdout())
			}
			fmt.Fprintln(cmd.ErrOrStderr(), "\nReport:", testbed.ReportPath(options.Dir))
			return err
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar((*string)(&options.Engine), "engine", "sim", "sim, or netns for real packets")
	flags.StringVar(&rate, "rate", "10Mbit", "the bottleneck's `rate`")
	flags.StringSliceVar(&options.Only, "only", nil, "run only these `scenarios`")
	flags.IntVar(&options.Repeat, "repeat", 0, "run with `N` seeds (default 5, or 1 on real packets)")
	flags.StringVar(&options.Dir, "out", "", "the result `folder` (default results/evaluate-TIME)")
	flags.BoolVar(&asJSON, "json", false, "print each scenario's summary as JSON")
	paper.addTo(cmd)
	return cmd
}
