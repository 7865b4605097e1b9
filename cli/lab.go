package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/daemon/command"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/scenarios"
)

func labCommand() *cobra.Command {
	worker := &cobra.Command{
		Use: "worker", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error { return testbed.Worker(args[0]) },
	}
	return command.Group("lab", "Run experiments, and report on them", listCommand(), runCommand(), reportCommand(), evaluateCommand(), reproduceCommand(), exportCommand(), worker)
}

// labFlags are those of "lab run" and "demo".
type labFlags struct {
	options     testbed.Options
	set, sweeps []string
	repeat      int
	shard       string
	json        bool
}

func (f *labFlags) addTo(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar((*string)(&f.options.Engine), "engine", "auto", "what runs the scenario: auto, netns, sim or boxes")
	flags.StringVar(&f.options.Inventory, "inventory", "", "the Ansible inventory `file` of the boxes")
	flags.StringVar(&f.options.Datapath, "datapath", "auto", "what handles real packets: auto, bpf or nfqueue")
	flags.StringArrayVar(&f.set, "set", nil, "change a key, as in control.threshold=0.9 (`KEY=VALUE`; * is any name; repeatable)")
	flags.StringArrayVar(&f.sweeps, "sweep", nil, "run once for each value (`KEY=A,B,C` or FROM..TO:STEP; several give every combination)")
	flags.IntVar(&f.repeat, "repeat", 1, "run with `N` seeds, and give 95% confidence intervals")
	flags.BoolVar(&f.options.Pcap, "pcap", false, "capture each link's packets into the result folder")
	flags.StringVar(&f.options.Dir, "out", "", "the result `folder` (default results/NAME-TIME)")
	flags.BoolVar(&f.json, "json", false, "print the summary as JSON")
}

func (f *labFlags) study(load func(set ...string) (*testbed.Scenario, error)) (study testbed.Study, err error) {
	if err := setting.Between("repeat", f.repeat, 1, testbed.MaxRuns); err != nil {
		return study, err
	}
	study.Repeat = f.repeat
	if f.shard != "" {
		study.Shard, err = testbed.ParseShard(f.shard)
		if err := cmp.Or(err, setting.Require(f.options.Dir != "", "shard", "needs a folder that the parts can be found in; add --out")); err != nil {
			return study, err
		}
	}
	for _, text := range f.sweeps {
		sweep, err := testbed.ParseSweep(text)
		if err != nil {
			return study, err
		}
		study.Sweeps = append(study.Sweeps, sweep)
	}
	study.Scenario, err = load(f.set...)
	return study, err
}

// run carries out a study and has show print it, unless JSON is wanted.
func (f *labFlags) run(cmd *cobra.Command, study testbed.Study, show func(*testbed.Outcome)) (err error) {
	options := f.options
	tidy, err := prepare(cmd, &options, study.Scenario.Name())
	if err != nil {
		return err
	}
	outcome, err := study.Run(cmd.Context(), options)
	tidy()
	if err != nil {
		return err
	}
	if f.json {
		err = command.PrintJSON(cmd.OutOrStdout(), outcome)
		for _, warning := range outcome.Warnings() {
			fmt.Fprintln(cmd.ErrOrStderr(), "warning:", warning)
		}
	} else {
		show(outcome)
	}
	if f.shard == "" {
		fmt.Fprintln(cmd.ErrOrStderr(), "\nReport:", testbed.ReportPath(options.Dir))
	} else {
		fmt.Fprintf(cmd.ErrOrStderr(), "\nThese are the runs of part %s alone. To merge the parts, give their folders to \"loadgate lab report\".\n", f.shard)
	}
	switch {
	case err != nil || !outcome.Partial:
		return err
	case len(study.Sweeps) > 0 || study.Repeat > 1:
		return fmt.Errorf("interrupted; to do the remaining runs, repeat the command with --out %s", options.Dir)
	}
	return errors.New("interrupted; the result is partial")
}

// prepare gives options a folder and a progress bar. Call tidy after the runs.
func prepare(cmd *cobra.Command, options *testbed.Options, name string) (tidy func(), err error) {
	options.Engine = testbed.Engine(strings.ToLower(string(options.Engine)))
	options.Program, err = os.Executable()
	if err != nil {
		return nil, err
	}
	bar := newProgressBar(cmd.ErrOrStderr())
	options.Progress = bar.show
	options.Notice = func(text string) {
		bar.clear()
		fmt.Fprintln(cmd.ErrOrStderr(), text)
	}
	if options.Dir != "" {
		return bar.clear, nil
	}
	options.Dir, err = newResultDir(name)
	return func() {
		bar.clear()
		_ = os.Remove(options.Dir) // succeeds only if nothing was written
	}, err
}

// newResultDir makes a folder under results, or a temporary one if the current
// folder cannot be written to.
func newResultDir(name string) (string, error) {
	base := filepath.Join("results", name+time.Now().Format("-20060102-150405"))
	err := os.MkdirAll("results", 0o777)
	for n, dir := 2, base; err == nil; n, dir = n+1, fmt.Sprintf("%s-%d", base, n) {
		err = os.Mkdir(dir, 0o777)
		if err == nil {
			return dir, nil
		}
		if errors.Is(err, os.ErrExist) {
			err = nil
		}
	}
	return os.MkdirTemp("", "loadgate-"+filepath.Base(base)+"-")
}

func runCommand() *cobra.Command {
	var flags labFlags
	cmd := &cobra.Command{
		Use: "run SCENARIO", Short: "Run a scenario's file, or a built-in one", Args: cobra.ExactArgs(1),
		Example: `  loadgate lab run voice --set control.threshold=0.9
  loadgate lab run mine.toml --sweep link.bottleneck.buffer=16kB,64kB --repeat 5`,
		RunE: func(cmd *cobra.Command, args []string) error {
			study, err := flags.study(func(set ...string) (*testbed.Scenario, error) { return testbed.Load(args[0], set...) })
			if err != nil {
				return err
			}
			if isShadowed(args[0]) {
				fmt.Fprintf(cmd.ErrOrStderr(), "warning: this runs the built-in scenario %[1]s, and not the file %[1]s.toml; to run that, give its whole name\n", args[0])
			}
			return flags.run(cmd, study, func(o *testbed.Outcome) { o.Print(cmd.OutOrStdout()) })
		},
	}
	flags.addTo(cmd)
	cmd.Flags().StringVar(&flags.shard, "shard", "", "do only part `I/N` of the runs, for \"lab report\" to merge")
	return cmd
}

// isShadowed reports whether a built-in scenario goes before the user's file of the same name.
func isShadowed(name string) bool {
	isFile := func(path string) bool {
		info, err := os.Stat(path)
		return err == nil && !info.IsDir()
	}
	return slices.Contains(scenarios.Names(), name) && !isFile(name) && isFile(name+".toml")
}
