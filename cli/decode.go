package cli

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/capture"
	"github.com/loadgate/loadgate/internal/capture/decode"
)

func decodeCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use: "decode FILE", Short: "Print the RSVP in a capture", Args: cobra.ExactArgs(1),
		Long: `Print the RSVP in a pcap or pcapng file, plain or gzipped; "-" is standard input.

A damaged message is marked, and the rest still read. Rates are in bytes per second, as on the wire.
It exits with 1 if the file itself is damaged or cut off, after printing all that comes before.`,
		RunE: func(cmd *cobra.Command, args []string) error {
			in := cmd.InOrStdin()
			if args[0] != "-" {
				file, err := os.Open(args[0])
				if err != nil {
					return &setting.Error{File: args[0], Problem: fmt.Sprintf("cannot be read: %v", err)}
				}
				defer file.Close()
				in = file
			}
			out, damaged := bufio.NewWriter(cmd.OutOrStdout()), 0
			encoder := json.NewEncoder(out)
			err := decode.Read(in, func(r decode.Record) (err error) {
				if r.Problem != "" {
					damaged++
				}
				if asJSON {
					err = encoder.Encode(r)
				} else {
					_, err = fmt.Fprintln(out, r)
				}
				if args[0] == "-" { // it may be live
					err = cmp.Or(err, out.Flush())
				}
				return err
			})
			err = cmp.Or(out.Flush(), err)
			if damaged > 0 {
				fmt.Fprintf(cmd.ErrOrStderr(), "%s: damaged messages: %d\n", args[0], damaged)
			}
			switch {
			case errors.Is(err, capture.ErrNotCapture):
				return &setting.Error{File: args[0], Problem: err.Error()}
			case err != nil:
				return fmt.Errorf("%s: %w", args[0], err)
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print a line of JSON for each message")
	return cmd
}
