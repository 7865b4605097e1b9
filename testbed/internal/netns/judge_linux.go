package netns

import (
	"fmt"
	"math"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/jsimonetti/rtnetlink/v2"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/base/histogram"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/internal/traffic"
	"github.com/loadgate/loadgate/units"
)

// A result carries a warning if the rig's own error is larger than these.
const (
	mostLateMs       = 5  // at the 99th percentile
	mostStallMs      = 50 // at worst
	mostSampleLateMs = 100
	mostLost         = 1e-4 // of the packets sent
	mostSlow         = 0.02 // of a link's rate
)

// judge adds the rig's own error, over the whole run, to a result.
func (r *rig) judge(res *result.Result, reports []hostReport, tallies []traffic.Tallies) error {
	rig := &result.Rig{Lost: r.datapathLost, SampleLate: result.Round(1e3 * r.sampleLate.Seconds()), LinkRate: map[string]float64{}}
	var sendLate, delayLate, cpuLate histogram.Histogram
	for _, report := range reports {
		sendLate.Merge(report.Late)
		rig.Lost += report.Unsent
	}
	for _, relay := range r.relays {
		delayLate.Merge(relay.late)
		rig.Lost += relay.lost
	}
	for _, s := range r.stallMeters {
		cpuLate.Merge(s.late)
	}
	for _, ns := range r.namespaces {
		if err := ns.Do(func() error { return addKernelDrops(&rig.Lost) }); err != nil {
			return fmt.Errorf("count the kernel's drops: %w", err)
		}
	}
	rig.SendLate, rig.DelayLate = result.SpreadOf(sendLate), result.SpreadOf(delayLate)
	rig.Stall = max(rig.SendLate.Max, rig.DelayLate.Max, result.SpreadOf(cpuLate).Max)

	warn := func(format string, args ...any) {
		res.Summary.Warnings = append(res.Summary.Warnings, fmt.Sprintf(format, args...))
	}
	for _, class := range r.scenario.Classes {
		if class.Congestion == "dctcp" && class.ECT == nil {
			warn("traffic.%s: the kernel's dctcp sends ECT(0), where the simulator's sends ECT(1); set ect = 0 to have them alike", class.Name)
		}
	}
	for _, port := range r.scenario.Network.Links {
		if unseen, blind := unseenByRED(port.Link); blind && res.Summary.Datapath == string(config.BPF) {
			warn("link.%s: the kernel's rate limit passes %.0f packets at once, which RED does not see; since its min is lower, it marks later than in the simulator", port.Link.Name, unseen)
		}
	}
	others := len(res.Summary.Warnings)
	const behind = "the machine could not keep up: "
	if rig.SendLate.P99 > mostLateMs {
		warn(behind+"1%% of the packets were sent %.0f ms or more late, so the traffic was burstier than planned", rig.SendLate.P99)
	}
	if rig.DelayLate.P99 > mostLateMs {
		warn(behind+"links held 1%% of the packets %.0f ms or more beyond their delay", rig.DelayLate.P99)
	}
	if rig.Stall > mostStallMs && len(res.Summary.Warnings) == others {
		warn("the machine stalled for %.0f ms at least once; the burst after that can overflow a queue", rig.Stall)
	}
	if rig.SampleLate > mostSampleLateMs {
		warn("the nodes were once read %.0f ms late; an event then is as late, and at the end a link can count that time as idle", rig.SampleLate)
	}
	var sent uint64
	for _, t := range tallies {
		sent += t.Warmup.Sent + t.Measured.Sent
	}
	if float64(rig.Lost) > mostLost*float64(sent) {
		warn(behind+"%d of %d packets were lost outside the queues", rig.Lost, sent)
	}
	for i, port := range r.scenario.Network.Links {
		if port.Link.IsStock() {
			continue // nothing says how long its queue should have taken
		}
		busy := port.Link.Rate.TimeFor(units.Size(r.links[i].Carried.Bytes))
		achieved := float64(busy+1) / float64(busy+1+max(r.links[i].Lag, 0))
		rig.LinkRate[port.Link.Name] = math.Round(achieved*1e4) / 1e4
		if achieved < 1-mostSlow {
			warn(behind+"link %s reached only %.1f%% of its rate", port.Link.Name, 100*achieved)
		}
	}
	for i, t := range r.captures {
		if missed := t.dropped(); missed > 0 {
			warn("the capture of link %s lacks %d packets", r.scenario.Network.Links[i].Link.Name, missed)
		}
	}

	res.Run.Rig, res.Run.Kernel = rig, kernel()
	return nil
}

func kernel() string {
	var system unix.Utsname
	_ = unix.Uname(&system) // it fails only for a bad address
	return unix.ByteSliceToString(system.Release[:])
}

// addKernelDrops counts what this namespace's devices and UDP sockets had no room for.
func addKernelDrops(total *uint64) error {
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	links, err := conn.Link.List()
	if err != nil {
		return err
	}
	for _, link := range links {
		if stats := link.Attributes.Stats64; stats != nil {
			*total += stats.TXDropped
		}
	}
	snmp, err := os.ReadFile("/proc/thread-self/net/snmp")
	var udp [][]string // a line of names, then one of numbers
	for line := range strings.Lines(string(snmp)) {
		if strings.HasPrefix(line, "Udp:") {
			udp = append(udp, strings.Fields(line))
		}
	}
	if err != nil || len(udp) != 2 {
		return err
	}
	dropped, err := strconv.ParseUint(udp[1][slices.Index(udp[0], "InErrors")], 10, 64)
	*total += dropped
	return err
}

// unseenByRED returns how many packets never count as queued, and whether RED should have begun to mark by then.
func unseenByRED(l *scenario.Link) (packets float64, blind bool) {
	marker, _ := l.NewMarker() // the run has made it before
	marker, _ = fifo.PacketLimit(marker)
	red, ok := marker.(*aqm.RED)
	if !ok {
		return 0, false
	}
	packets = float64(netdev.Burst(net.Interface{MTU: 1500}, l.Rate) / red.Packet)
	return packets, red.Min < packets
}
