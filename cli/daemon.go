package cli

import (
	"context"
	"errors"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/loadgate/loadgate/internal/config"
	"github.com/loadgate/loadgate/internal/daemon"
	"github.com/loadgate/loadgate/internal/setting"
	"github.com/loadgate/loadgate/internal/tomlfile"
)

func gatewayCommand() *cobra.Command {
	return daemonCommand("gateway", "Run an edge gateway: admit and police flows, and report load", config.NewGateway(), daemon.RunGateway)
}

func nodeCommand() *cobra.Command {
	return daemonCommand("node", "Run an internal node: limit links and mark their packets", &config.Node{}, daemon.RunNode)
}

func routerCommand() *cobra.Command {
	return daemonCommand("router", "Run a plain IntServ router: admit and schedule each flow", config.NewRouter(), daemon.RunRouter)
}

func daemonCommand[C tomlfile.Validator](name, short string, settings C, run func(context.Context, C, *slog.Logger) error) *cobra.Command {
	var path string
	cmd := &cobra.Command{
		Use: name + " -c FILE", Short: short, Args: cobra.NoArgs,
		Long: short + ".\n\nIt stays in the foreground, and removes its rules and rate limits when it is stopped.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			doc, err := tomlfile.Read(path)
			if err != nil {
				return err
			}
			if err := doc.Decode(settings); err != nil {
				return err
			}
			err = run(cmd.Context(), settings, slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)))
			if problem, ok := errors.AsType[*setting.Error](err); ok && problem.File == "" {
				problem.File = path
			}
			return err
		},
	}
	cmd.Flags().StringVarP(&path, "config", "c", "", "the "+name+"'s `file`")
	cobra.CheckErr(cmd.MarkFlagRequired("config"))
	return cmd
}
