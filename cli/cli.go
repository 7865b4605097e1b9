// Package cli is the loadgate command line. It is a package so that a program
// which registers its own markers with package aqm can offer every command.
package cli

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

// errReported fails a command that has already said why.
var errReported = errors.New("failed")

// Main runs the command that the program's arguments name, and exits.
func Main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second Ctrl-C ends the program at once
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) (status int) {
	understood := false
	root := newRoot()
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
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
	case errors.Is(err, errReported):
		return exitFailure
	case !understood:
		fmt.Fprintf(stderr, "loadgate: %v\nSee \"%s --help\".\n", err, cmd.CommandPath())
		return exitBadInput
	}
	fmt.Fprintln(stderr, "loadgate:", err)
	if badInput {
		return exitBadInput
	}
	return exitFailure
}

func init() { cobra.EnableCommandSorting = false }

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "loadgate",
		Short: "Guaranteed rates across a network whose core keeps no per-flow state",
		Long: `loadgate gives real-time flows a guaranteed rate. Routers in the core only mark
packets by load; gateways at the edge read the marks, and admit or refuse flows.

Start with "loadgate demo".`,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(demoCommand(), labCommand(), gatewayCommand(), nodeCommand(), routerCommand(), sendCommand(), receiveCommand(),
		probeCommand(), reflectCommand(), showCommand(), checkCommand(), decodeCommand(), versionCommand(), manualCommand())
	return root
}

func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use: "manual FOLDER", Short: "Write the manual pages", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cmd.Root().DisableAutoGenTag = true
			return doc.GenManTree(cmd.Root(), &doc.GenManHeader{Section: "1", Source: "loadgate " + version.String()}, args[0])
		},
	}
}

// group returns a command that only holds others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: name, Short: short,
		Args: cobra.NoArgs, // with a RunE, this makes a misspelt command an error
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(commands...)
	return cmd
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) {
			fmt.Fprintf(cmd.OutOrStdout(), "loadgate %s (%s, %s/%s)\n", version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
		},
	}
}

func printJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
