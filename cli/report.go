package cli

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/internal/daemon/command"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/scenarios"
)

func listCommand() *cobra.Command {
	return &cobra.Command{
		Use: "list [NAME]", Short: "Describe the built-in scenarios, or print one's file", Args: cobra.MaximumNArgs(1),
		Example: "  loadgate lab list voice > mine.toml",
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				text, ok := scenarios.Text(args[0])
				if !ok {
					return setting.OneOf("scenario", args[0], scenarios.Names()...)
				}
				_, err := cmd.OutOrStdout().Write(text)
				return err
			}
			t := &table.Table{Header: []string{"scenario", "lasts", "what it is"}, Labels: 3}
			for _, name := range scenarios.Names() {
				text, _ := scenarios.Text(name)
				s, err := testbed.Parse(name, text)
				if err != nil {
					return err
				}
				t.Add(name, fmt.Sprintf("%g s", s.Duration().Seconds()), s.Description())
			}
			t.Write(cmd.OutOrStdout())
			return nil
		},
	}
}

func reportCommand() *cobra.Command {
	var out string
	var asJSON bool
	var paper paperFlags
	cmd := &cobra.Command{
		Use: "report DIR...", Short: "Redraw a stored result, set several side by side, or merge the parts of one", Args: cobra.MinimumNArgs(1),
		Example: "  loadgate lab report results/mine --pdf --width 8.4cm --latex",
		RunE: func(cmd *cobra.Command, dirs []string) error {
			if err := paper.check(cmd); err != nil {
				return err
			}
			areParts := testbed.AreParts(dirs...)
			outcome, out, err := draw(out, dirs, areParts)
			if err == nil {
				err = paper.write(cmd, outcome, out)
			}
			if err != nil {
				return err
			}
			if asJSON {
				err = command.PrintJSON(cmd.OutOrStdout(), outcome)
			} else {
				outcome.Print(cmd.OutOrStdout())
			}
			fmt.Fprintln(cmd.ErrOrStderr(), "\nReport:", testbed.ReportPath(out))
			if err == nil && areParts && outcome.Partial {
				return errors.New(outcome.Warnings()[0])
			}
			return err
		},
	}
	cmd.Flags().StringVar(&out, "out", "", "the `folder` to draw into (default the result's own, or for several a new one under results)")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the summary as JSON")
	paper.addTo(cmd)
	return cmd
}

// draw writes the report, and returns the folder that it has chosen for it.
func draw(out string, dirs []string, areParts bool) (outcome *testbed.Outcome, _ string, err error) {
	if !areParts {
		outcome, err = testbed.Read(dirs...)
	}
	switch {
	case err != nil:
	case out == "" && len(dirs) == 1:
		out = dirs[0]
	case out == "":
		out, err = newResultDir(map[bool]string{true: "merged", false: "comparison"}[areParts])
	case !areParts:
		err = checkReportDir(out, dirs)
	}
	switch {
	case err != nil:
	case areParts:
		outcome, err = testbed.Merge(out, dirs...)
	default:
		_, err = outcome.WriteReport(out)
	}
	return outcome, out, err
}

// checkReportDir keeps a folder's report from being replaced by one about other figures.
func checkReportDir(out string, dirs []string) error {
	if _, err := testbed.Read(out); err != nil {
		return nil //nolint:nilerr // it holds no result
	}
	a, _ := os.Stat(out)
	b, _ := os.Stat(dirs[0])
	return setting.Require(len(dirs) == 1 && os.SameFile(a, b), "--out", "%s holds a result with its own report; choose another folder", out)
}
