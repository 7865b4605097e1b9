package command

import (
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// Show returns the commands that ask a running daemon.
func Show() *cobra.Command {
	return Group("show", "Ask a running daemon",
		showOne("sessions", "The flows that pass a gateway or a router", control.Request{Sessions: true}, sessionTable),
		showOne("peers", "The other gateways, and the load on the way to each", control.Request{Peers: true}, peerTable),
		showOne("queues", "The links that a daemon limits and marks", control.Request{Queues: true}, queueTable),
	)
}

func showOne(name, short string, request control.Request, tabulate func(control.Status) *table.Table) *cobra.Command {
	var socket, configPath string
	var asJSON bool
	var watch time.Duration
	show := func(w, doubts io.Writer) error {
		status, err := control.Ask(socket, request)
		switch {
		case err != nil:
			return err
		case status.Gateway == nil && request.Peers, status.Transport == nil && request.Sessions:
			return fmt.Errorf("a %s keeps no %s; ask a gateway, or use \"show queues\"", status.Role, name)
		case asJSON:
			return PrintJSON(w, status)
		}
		tabulate(status).Write(w)
		for _, s := range status.Sessions {
			if s.Doubt != "" {
				fmt.Fprintf(doubts, "%v: %s\n", s.Flow, s.Doubt)
			}
		}
		return nil
	}
	cmd := &cobra.Command{
		Use: name, Short: short, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if configPath != "" && socket == "" {
				file, err := readDaemonFile(configPath)
				if err != nil {
					return err
				}
				socket = file.Common().Socket
			}
			file, _ := cmd.OutOrStdout().(*os.File)
			for redraw := watch > 0 && !asJSON && file != nil && term.IsTerminal(int(file.Fd())); ; {
				if redraw {
					fmt.Fprint(file, "\x1b[H\x1b[2J")
				}
				if err := show(cmd.OutOrStdout(), cmd.ErrOrStderr()); err != nil || watch <= 0 {
					return err
				}
				select {
				case <-cmd.Context().Done():
					return nil
				case <-time.After(watch):
				}
			}
		},
	}
	cmd.Flags().DurationVar(&watch, "watch", 0, "ask again and again, each second or as in --watch=5s")
	cmd.Flags().Lookup("watch").NoOptDefVal = "1s"
	cmd.Flags().StringVar(&socket, "socket", "", "the daemon's control socket, if its `path` is not the default")
	cmd.Flags().StringVarP(&configPath, "config", "c", "", "take the socket from the daemon's `file`")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON, with the daemon's counters")
	return cmd
}

func rounded(bps int64) string { return units.Rate(bps).Rounded() }

func sessionTable(status control.Status) *table.Table {
	t := &table.Table{Header: []string{"flow", "state", "from", "to", "reserved", "conforming", "excess"}, Labels: 4}
	for _, s := range status.Sessions {
		next, reserved := "-", "-"
		if s.NextHop.IsValid() {
			next, reserved = s.NextHop.String(), rounded(s.ReservedBps)
			if s.Style != rsvp.FixedFilter.String() {
				reserved += " shared"
			}
		}
		t.Add(s.String(), s.State, s.PrevHop.String(), next, reserved, units.Size(s.ConformingBytes).Rounded(), units.Size(s.ExcessBytes).Rounded())
	}
	return t
}

func peerTable(status control.Status) *table.Table {
	t := table.New("peer", "load", "marks", "hops", "flows", "booked", "carried", "report age", "room", "at")
	for _, p := range status.Peers {
		load, age := table.Percent(p.Load), p.ReportAge.Round(time.Millisecond).String()
		switch {
		case p.To.Packets == 0:
			load, age = "-", "none yet"
		case p.Stale:
			age += ", stale"
		}
		room, at := "-", "-"
		if p.Room != nil {
			// As --rate takes it, and so that "carried" stays the last column in bit/s, for scripts.
			room, at = strings.NewReplacer(" ", "", "/s", "").Replace(rounded(p.Room.RateBps)), p.Room.Link.String()
		} else if p.GaugesUnanswered {
			room = "no answer"
		}
		t.Add(p.Addr.String(), load, fmt.Sprintf("%d/%d", p.To.Marks, p.To.Packets), fmt.Sprint(p.To.Hops), fmt.Sprint(p.Reservations),
			rounded(p.BookedBps), units.RateOf(units.Size(p.To.Bytes), p.To.Interval).Rounded(), age, room, at)
	}
	return t
}

func queueTable(status control.Status) *table.Table {
	t := &table.Table{Header: []string{"interface", "scheme", "rate", "backlog", "packets", "reserved", "marks", "drops"}, Labels: 2}
	for _, q := range status.Queues {
		backlog, drops := units.Size(q.Backlog.Bytes).Rounded(), byReason(q.Drops)
		if q.Unshaped {
			backlog, drops = "-", "-"
		}
		t.Add(q.Interface, q.Scheme, rounded(q.RateBps), backlog, fmt.Sprint(q.Carried.Packets), fmt.Sprint(q.Reserved.Packets), byReason(q.Marks), drops)
	}
	return t
}

func byReason(counts map[string]uint64) string {
	if len(counts) == 0 {
		return "0"
	}
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprintf("%d %s", counts[reason], reason))
	}
	return strings.Join(parts, ", ")
}
