package command

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/internal/daemon"
	"github.com/loadgate/loadgate/internal/daemon/config"
)

// Gateway returns the command that runs a gateway.
func Gateway() *cobra.Command {
	return daemonCommand("gateway", "Run an edge gateway: admit and police flows, and report load", config.NewGateway, daemon.RunGateway)
}

// Node returns the command that runs an internal node.
func Node() *cobra.Command {
	return daemonCommand("node", "Run an internal node: limit links and mark their packets", func() *config.Node { return &config.Node{} }, daemon.RunNode)
}

// Router returns the command that runs a router.
func Router() *cobra.Command {
	return daemonCommand("router", "Run a plain IntServ router: admit and schedule each flow", config.NewRouter, daemon.RunRouter)
}

func daemonCommand[C config.File](name, short string, defaults func() C, run func(context.Context, daemon.Source[C]) error) *cobra.Command {
	var path, format string
	load := func() (C, error) {
		settings := defaults()
		doc, err := tomlfile.Read(path)
		if err != nil {
			return settings, err
		}
		return settings, config.Kind(name+" file").Explain(doc, doc.Decode(settings))
	}
	cmd := &cobra.Command{
		Use: name + " -c FILE", Short: short, Args: cobra.NoArgs,
		Long: short + ".\n\nIt stays in the foreground, reads its file again on SIGHUP, and removes its rules\nand rate limits when it is stopped.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			handlers := map[string]slog.Handler{"text": slog.NewTextHandler(cmd.ErrOrStderr(), nil), "json": slog.NewJSONHandler(cmd.ErrOrStderr(), nil)}
			if err := setting.OneOf("log", format, "text", "json"); err != nil {
				return err
			}
			hangUps := make(chan os.Signal, 1)
			signal.Notify(hangUps, syscall.SIGHUP)
			err := run(cmd.Context(), daemon.Source[C]{Load: load, Reloads: hangUps, Log: handlers[format], Ready: tellSystemd})
			if problem, ok := errors.AsType[*setting.Error](err); ok && problem.File == "" {
				problem.File = path
			}
			return err
		},
	}
	cmd.Flags().StringVarP(&path, "config", "c", "", "the "+name+"'s `file`")
	cmd.Flags().StringVar(&format, "log", "text", "the `format` of the log: text or json")
	cobra.CheckErr(cmd.MarkFlagRequired("config"))
	return cmd
}

// tellSystemd does nothing unless systemd has started the daemon.
func tellSystemd() error {
	_, err := systemd.SdNotify(false, systemd.SdNotifyReady)
	return err
}
