package cli

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/daemon/command"
	"github.com/loadgate/loadgate/internal/host/call"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/rsvp/client"
	"github.com/loadgate/loadgate/units"
)

const defaultPort = 5004

var anywhere = netip.AddrPortFrom(netip.IPv4Unspecified(), defaultPort)

func sendCommand() *cobra.Command {
	s := call.Send{Rate: 80 * units.Kbit, Packet: 200, Duration: 10 * time.Second, Timeout: 10 * time.Second}
	var unreserved, setECT bool
	var from, hold string
	cmd := &cobra.Command{
		Use: "send HOST[:PORT]", Short: "Reserve a flow, and send over it", Args: cobra.ExactArgs(1),
		Long: `Reserve a flow to a host that runs "loadgate receive", and send UDP over it at a constant rate.

It prints whether the flow was admitted or refused, and exits with 1 if it was refused or is ended.
With --hold it sends nothing, and keeps the reservation for another program's flow.`,
		Example: `  loadgate send 198.18.3.2 --rate 1Mbit --duration 30s
  loadgate send 198.18.3.2:5201 --hold udp --from :4000 --rate 5Mbit --packet 1500`,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			s.Reserve = cmp.Or(s.Reserve, s.Rate)
			if unreserved {
				s.Reserve = 0
			}
			if setECT {
				s.ECN = ecn.ECT0
			}
			var fromErr, holdErr error
			s.To, err = resolveHost(cmd.Context(), args[0], defaultPort)
			if from != "" {
				s.From, fromErr = resolve(cmd.Context(), from, anywhere)
			}
			s.Hold, holdErr = heldProtocol(hold, unreserved)
			if s.Hold != 0 && !cmd.Flags().Changed("duration") {
				s.Duration = 0
			}
			if err := cmp.Or(err, fromErr, holdErr,
				setting.Require(s.Hold == 0 || from != "", "--hold", "needs the other program's port; add, for example, --from :4000"),
				setting.Between("--rate", s.Rate, 100, 100*units.Gbit),
				setting.Between("--packet", s.Packet, stream.MinPacket, stream.MaxJumbo),
				setting.Between("--burst", cmp.Or(s.Burst, s.Packet), s.Packet, 10*units.GB),
				setting.Between("--dscp", int(s.DSCP), 0, 63),
			); err != nil {
				return err
			}
			s.Notices = cmd.ErrOrStderr()
			err = s.Run(cmd.Context(), cmd.OutOrStdout())
			if errors.Is(err, call.ErrNotCarried) {
				return command.ErrReported
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.Var(newQuantity(&s.Rate, "rate", units.ParseRate), "rate", "the rate to send at")
	flags.Var(newQuantity(&s.Packet, "size", units.ParseSize), "packet", "the IP size of each packet")
	flags.Var(newQuantity(&s.Duration, "time", units.ParseDuration), "duration", "how long to send; 0 is until Ctrl-C")
	flags.Var(newQuantity(&s.Reserve, "rate", units.ParseRate), "reserve", "the rate to reserve, if it is not the rate sent")
	flags.Var(newQuantity(&s.Burst, "size", units.ParseSize), "burst", "the depth of the token bucket (default 100 ms of the rate, at least two packets)")
	flags.Var(newQuantity(&s.Timeout, "time", units.ParseDuration), "timeout", "how long to wait for an answer")
	flags.BoolVar(&unreserved, "no-reserve", false, "send as best effort, without asking")
	flags.Uint8Var(&s.DSCP, "dscp", 0, "the DSCP of the packets")
	flags.BoolVar(&setECT, "ecn", false, "set ECT on the packets")
	flags.StringVar(&from, "from", "", "the flow's own `[ADDRESS]:PORT` (default any)")
	addRSVPFlags(cmd, &s.RSVP, &hold)
	return cmd
}

func receiveCommand() *cobra.Command {
	r := call.Receive{Pace: pcn.DefaultPace}
	var unreserved bool
	var hold, method string
	cmd := &cobra.Command{
		Use: "receive [[ADDRESS]:PORT]", Short: "Accept flows, and print their rate, loss and delay", Args: cobra.MaximumNArgs(1),
		Long: `Reserve what each sender announces, and print each flow's rate, loss and delay every second.

It listens on port 5004 of every address unless told otherwise. The delay is one-way, so it is
only as right as the two machines' clocks.`,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			r.At, err = resolve(cmd.Context(), strings.Join(args, ""), anywhere)
			if err != nil {
				return err
			}
			r.Hold, err = heldProtocol(hold, unreserved)
			if err != nil {
				return err
			}
			r.Reserve, r.Termination = !unreserved, pcn.Method(strings.ToLower(method))
			if err := cmp.Or(setting.OneOf("--termination", r.Termination, pcn.None, pcn.FirstMark, pcn.PerFlow), r.Pace.Validate(),
				setting.Require(r.Termination == pcn.None || r.Reserve && r.Hold == 0, "--termination", "needs both the packets and a reservation; drop --hold and --no-reserve"),
			); err != nil {
				return err
			}
			return r.Run(cmd.Context(), cmd.OutOrStdout())
		},
	}
	cmd.Flags().Var(newQuantity(&r.Duration, "time", units.ParseDuration), "duration", "how long to run (default until Ctrl-C)")
	cmd.Flags().BoolVar(&unreserved, "no-reserve", false, "only measure")
	addRSVPFlags(cmd, &r.RSVP, &hold)
	cmd.Flags().StringVar(&method, "termination", "none", "end flows by their PCN marks, where no gateway does: none, mfr or flow")
	cmd.Flags().Float64Var(&r.Pace.Aggressiveness, "aggressiveness", r.Pace.Aggressiveness, "how fast to do that")
	cmd.Flags().Var(newQuantity(&r.Pace.TerminationDelay, "time", units.ParseDuration), "termination-delay", "how long a flow takes to stop")
	return cmd
}

func addRSVPFlags(cmd *cobra.Command, options *client.Options, hold *string) {
	flags := cmd.Flags()
	flags.StringVar(hold, "hold", "", "only reserve, for another program's flow of this `protocol`: udp or tcp")
	flags.BoolVar(&options.UDP, "udp", false, "put RSVP into UDP, as is done anyway without privilege")
	flags.TextVar(&options.Router, "router", netip.Addr{}, "the first hop's `address` for RSVP over UDP (default from the routes)")
	flags.StringVar(&options.KeyFile, "keys", "", "sign and check RSVP with the keys in this `file`")
}

func heldProtocol(name string, unreserved bool) (uint8, error) {
	name = strings.ToLower(name)
	if name == "" {
		return 0, nil
	}
	return map[string]uint8{"udp": iphdr.UDP, "tcp": iphdr.TCP}[name], cmp.Or(
		setting.OneOf("--hold", name, "udp", "tcp"),
		setting.Require(!unreserved, "--hold", "would do nothing with --no-reserve; drop one of them"))
}

// resolveHost reads HOST or HOST:PORT.
func resolveHost(ctx context.Context, text string, port uint16) (netip.AddrPort, error) {
	to, err := resolve(ctx, text, netip.AddrPortFrom(anywhere.Addr(), port))
	return to, cmp.Or(err,
		setting.Require(!to.Addr().IsUnspecified(), text, "names no host; write, for example, 198.18.3.2:%d", port),
		setting.Require(!to.Addr().IsMulticast(), text, "is a multicast address, and only unicast is supported"))
}

// resolve reads HOST, HOST:PORT, :PORT or PORT.
func resolve(ctx context.Context, text string, defaults netip.AddrPort) (netip.AddrPort, error) {
	host, portText, err := net.SplitHostPort(text)
	if err != nil {
		host, portText = strings.Trim(text, "[]"), strconv.Itoa(int(defaults.Port()))
	}
	if _, err := strconv.Atoi(text); err == nil {
		host, portText = "", text
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil || port == 0 {
		return netip.AddrPort{}, setting.Errorf(text, "%q is not a port; use 1 to 65535", portText)
	}
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", cmp.Or(host, defaults.Addr().String()))
	if err != nil {
		return netip.AddrPort{}, setting.Errorf(text, "is not an IP address, nor a name with one (%v)", err)
	}
	return netip.AddrPortFrom(addrs[0].Unmap(), uint16(port)), nil
}
