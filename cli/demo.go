package cli

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/scenarios"
	"github.com/loadgate/loadgate/units"
)

const demoIntro = `Alice places more phone calls to Bob than the link between them can carry.

  alice ── gateway ── router ══ slow link ══ gateway ── bob

The router knows nothing of calls. It only measures its link, and writes how much room is left
into a small packet, the gauge. Alice's gateway admits a call only if there is room for it.
Two copies of this network now run on this machine: one does that, one admits every call.

`

func demoCommand() *cobra.Command {
	var flags labFlags
	cmd := &cobra.Command{
		Use: "demo", Short: "Run a small domain on this machine, and show what happened", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			text, _ := scenarios.Text("demo")
			study, err := flags.study(func(set ...string) (*testbed.Scenario, error) { return testbed.Parse("demo", text, set...) })
			if err != nil {
				return err
			}
			study.Sweeps = append(study.Sweeps, testbed.Sweep{Key: "control.admission", Values: []string{"load", "all"}})
			flags.options.Parallel = 2
			fmt.Fprint(cmd.ErrOrStderr(), demoIntro)
			return flags.run(cmd, study, func(o *testbed.Outcome) {
				if len(study.Sweeps) > 1 || study.Repeat > 1 || len(o.Points) < 2 {
					o.Print(cmd.OutOrStdout())
					return
				}
				explain(cmd.OutOrStdout(), o)
			})
		},
	}
	flags.addTo(cmd)
	return cmd
}

func explain(w io.Writer, o *testbed.Outcome) {
	with, without := o.Points[0].Runs[0].Summary, o.Points[1].Runs[0].Summary
	t := table.New("", "with load control", "without")
	row := func(label string, cell func(testbed.Traffic, testbed.Link) string) {
		t.Add(label, cell(with.Traffic["voice"], with.Links["bottleneck"]), cell(without.Traffic["voice"], without.Links["bottleneck"]))
	}
	row("calls placed", func(v testbed.Traffic, _ testbed.Link) string { return fmt.Sprint(v.Offered) })
	row("calls refused", func(v testbed.Traffic, _ testbed.Link) string { return fmt.Sprint(v.Blocked - v.Unanswered) })
	row("link in use", func(_ testbed.Traffic, l testbed.Link) string { return table.Percent(l.Utilisation) })
	row("speech delivered", func(v testbed.Traffic, _ testbed.Link) string { return units.Rate(v.GoodputBps).Rounded() })
	row("speech lost", func(v testbed.Traffic, _ testbed.Link) string { return table.Percent(v.Loss) })
	row("delay", func(v testbed.Traffic, _ testbed.Link) string {
		if v.Delay == nil {
			return "-"
		}
		return table.Milliseconds(v.Delay.Mean)
	})
	t.Write(w)

	fmt.Fprintf(w, "\nWith load control, %s\nWithout it, %s\n", inWords(with.Traffic["voice"]), inWords(without.Traffic["voice"]))
	fmt.Fprintf(w, "(Engine %s, data path %s; measured from %g s to %g s.)\n", with.Engine, with.Datapath, with.From, with.To)
	for _, warning := range o.Warnings() {
		fmt.Fprintln(w, "warning:", warning)
	}
}

func inWords(voice testbed.Traffic) string {
	callers := "nobody heard a busy tone"
	if refused := voice.Blocked - voice.Unanswered; refused > 0 {
		callers = fmt.Sprintf("%d of %d callers heard a busy tone", refused, voice.Offered)
	}
	switch {
	case voice.Loss == 0:
		return callers + ", and the calls lost nothing."
	case voice.Loss < 0.01:
		return callers + ", and the calls lost too little to hear."
	}
	return fmt.Sprintf("%s, and the calls broke up: one packet in %.0f was lost.", callers, 1/voice.Loss)
}
