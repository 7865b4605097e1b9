package cli

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/internal/daemon/command"
	"github.com/loadgate/loadgate/probe"
	"github.com/loadgate/loadgate/units"
)

const defaultProbePort = 5005

func probeCommand() *cobra.Command {
	var config probe.Config
	var method string
	var maxParity int
	var asJSON bool
	flow := probe.Flow{Rate: 80 * units.Kbit, Packet: 200}
	cmd := &cobra.Command{
		Use: "probe HOST[:PORT]", Short: "Ask the path itself whether a flow may start", Args: cobra.ExactArgs(1),
		Long: `Send probes to a host that runs "loadgate reflect", and decide by their marks and losses.

It needs no privilege and no gateway. It exits with 0 if the flow may start, and with 1 if not.`,
		Example: `  loadgate probe 198.18.3.2 --rate 1Mbit
  loadgate probe 198.18.3.2 --method fec --loss-target 0.005 --json`,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			config.Method = probe.Method(strings.ToLower(method))
			if cmd.Flags().Changed("max-parity") {
				config.MaxParity = &maxParity
			}
			flow.To, err = resolveHost(cmd.Context(), args[0], defaultProbePort)
			if err != nil {
				return err
			}
			result, err := probe.Run(cmd.Context(), config, flow)
			switch {
			case err != nil:
				return err
			case asJSON:
				err = command.PrintJSON(cmd.OutOrStdout(), result)
			default:
				printProbe(cmd.OutOrStdout(), result)
			}
			if result.Verdict != probe.Admitted {
				return cmp.Or(err, command.ErrReported)
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.Var(newQuantity(&flow.Rate, "rate", units.ParseRate), "rate", "the flow's peak rate")
	flags.Var(newQuantity(&flow.Packet, "size", units.ParseSize), "packet", "the IP size of each packet")
	flags.Uint8Var(&flow.DSCP, "dscp", 0, "the DSCP of the packets")
	flags.StringVar(&method, "method", "ecn", "ecn: a few round trips, and no loss; fec: a fixed time, and error correction for the loss")
	flags.Float64Var(&config.MarkLimit, "mark-limit", 0, "the largest `share` of marks to start at (default 0.1, or 0.02 for fec)")
	flags.IntVar(&config.Attempts, "attempts", 0, "how often to try (default 1, or 3 for fec)")
	flags.Var(newQuantity(&config.Backoff, "time", units.ParseDuration), "backoff", "half the mean wait before the second attempt (default 1s)")
	flags.Var(newQuantity(&config.Timeout, "time", units.ParseDuration), "timeout", "how long to wait for an echo (default 1s)")
	flags.Var(newQuantity(&config.Length, "time", units.ParseDuration), "length", "for fec: how long to probe (default 3s)")
	flags.Float64Var(&config.LossTarget, "loss-target", 0, "for fec: the `share` of loss that the flow can bear (default 0.01)")
	flags.IntVar(&maxParity, "max-parity", probe.Block/5, "for fec: the most packets to add to every 20")
	flags.BoolVar(&asJSON, "json", false, "print the figures as JSON")
	return cmd
}

func printProbe(w io.Writer, r probe.Result) {
	switch {
	case r.Verdict != probe.Admitted:
		fmt.Fprintln(w, "refused:", r.Verdict)
	case r.Parity > 0:
		fmt.Fprintf(w, "admitted, with %d parity packets for every %d\n", r.Parity, probe.Block)
	default:
		fmt.Fprintln(w, "admitted")
	}
	if r.Verdict == probe.NoAnswer {
		fmt.Fprintln(w, `Is "loadgate reflect" running there, on that address? By default it listens only on loopback.`)
		return
	}
	fmt.Fprintf(w, "%d probes arrived, %d of them marked, and %d were lost; round trip %s; decided in %v, at attempt %d\n",
		r.Received, r.Marks, r.Lost, table.Milliseconds(1e3*r.RTT.Seconds()), r.Took.Round(time.Millisecond), r.Attempts)
	if r.Bleached && r.Verdict != probe.Bleached {
		fmt.Fprintf(w, "warning: %s, so only loss was judged\n", probe.Bleached)
	}
}

func reflectCommand() *cobra.Command {
	return &cobra.Command{
		Use: "reflect [[ADDRESS]:PORT]", Short: "Answer probes", Args: cobra.MaximumNArgs(1),
		Long: `Answer the probes of "loadgate probe", each with no more bytes than it had.

It listens on port 5005 of 127.0.0.1. To answer other machines, give an address; 0.0.0.0 or :: is all of them.`,
		RunE: func(cmd *cobra.Command, args []string) error {
			at, err := resolve(cmd.Context(), strings.Join(args, ""), netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), defaultProbePort))
			if err != nil {
				return err
			}
			listener, err := probe.Listen(at)
			if err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "listening on", at)
			return listener.Reflect(cmd.Context())
		},
	}
}
