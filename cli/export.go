package cli

import (
	"cmp"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/loadgate/loadgate/testbed"
)

func exportCommand() *cobra.Command {
	var options testbed.Options
	var set []string
	cmd := &cobra.Command{
		Use: "export SCENARIO", Short: "Write each node's file, and an Ansible playbook that deploys them", Args: cobra.ExactArgs(1),
		Example: "  loadgate lab export voice --inventory boxes.yml --out deploy",
		RunE: func(cmd *cobra.Command, args []string) error {
			s, err := testbed.Load(args[0], set...)
			if err != nil {
				return err
			}
			options.Dir = cmp.Or(options.Dir, s.Name()+"-export")
			options.Program, err = os.Executable()
			if err == nil {
				err = testbed.Export(cmd.Context(), s, options)
			}
			if err == nil {
				fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s; the head of its playbook.yml says how to use it.\n", options.Dir)
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&options.Inventory, "inventory", "", "take the interfaces' names from this Ansible inventory `file`")
	flags.StringVar(&options.Datapath, "datapath", "auto", "what handles packets: auto, bpf, nfqueue or divert")
	flags.StringArrayVar(&set, "set", nil, "change a key (`KEY=VALUE`; repeatable)")
	flags.StringVar(&options.Dir, "out", "", "the `folder` to write (default NAME-export)")
	return cmd
}
