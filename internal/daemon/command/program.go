// Package command holds the commands that loadgate and loadgated have in common,
// and the frame that runs any command.
package command

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/version"
)

// Exit statuses.
const (
	exitFailure  = 1
	exitBadInput = 2
)

// ErrReported fails a command that has already said why.
var ErrReported = errors.New("failed")

func init() { cobra.EnableCommandSorting = false }

// Loadgated returns the program that has only the daemons and their tools.
func Loadgated() *cobra.Command {
	root := &cobra.Command{
		Use:   "loadgated",
		Short: "The daemons of loadgate, without the lab",
		Long:  "loadgated runs a gateway, an internal node or a router. loadgate has these commands too,\nbeside the lab and the hosts' tools.",
	}
	root.AddCommand(Gateway(), Node(), Router(), Show(), Check(nil), Doctor(), Clean(), Version(), Manual())
	return root
}

// Main runs the command that the program's arguments name, and exits.
func Main(root *cobra.Command) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second Ctrl-C ends the program at once
	os.Exit(run(ctx, root))
}

func run(ctx context.Context, root *cobra.Command) (status int) {
	understood := false
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetOut(os.Stdout)
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := cmd.ValidateRequiredFlags()
		understood = err == nil
		return err
	}
	cmd, err := root.ExecuteContextC(ctx)
	_, badInput := errors.AsType[*setting.Error](err)
	switch {
	case err == nil:
		return 0
	case errors.Is(err, ErrReported):
		return exitFailure
	case !understood:
		root.PrintErrf("%s: %v\nSee \"%s --help\".\n", root.Name(), err, cmd.CommandPath())
		return exitBadInput
	}
	root.PrintErrf("%s: %v\n", root.Name(), err)
	if badInput {
		return exitBadInput
	}
	return exitFailure
}

// Manual returns the hidden command with which a package gets its manual pages.
func Manual() *cobra.Command {
	return &cobra.Command{
		Use: "manual FOLDER", Short: "Write the manual pages", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cmd.Root().DisableAutoGenTag = true
			return doc.GenManTree(cmd.Root(), &doc.GenManHeader{Section: "1", Source: "loadgate " + version.String()}, args[0])
		},
	}
}

// Group returns a command that only holds others.
func Group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: name, Short: short,
		Args: cobra.NoArgs, // with a RunE, this makes a misspelt command an error
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(commands...)
	return cmd
}

// Version returns the command that prints the version.
func Version() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) {
			fmt.Fprintf(cmd.OutOrStdout(), "%s %s (%s, %s/%s)\n", cmd.Root().Name(), version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
		},
	}
}

// PrintJSON writes a value as the flag --json does.
func PrintJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
