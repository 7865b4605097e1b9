package datapath_test

import (
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/bpf"
	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// pass sends a packet through, and returns the codepoint that it arrives with.
func (r *router) pass(f rsvp.Flow, c ecn.Codepoint) ecn.Codepoint {
	r.t.Helper()
	sink, frame := r.socket(r.sink, unix.ETH_P_ALL), make([]byte, 2000)
	_, err := unix.Write(r.socket(r.source, layers.EthernetType(0)), r.frame(f, c))
	for must(r.t, err); ; {
		n, err := unix.Read(sink, frame)
		if err == unix.EINTR {
			continue
		}
		must(r.t, err)
		if h, _ := iphdr.Parse(frame[14:n]); h.Src == f.Src {
			if f.Src.Addr().Is4() && iphdr.Checksum(frame[14:34]) != 0 {
				r.t.Errorf("wrong checksum in %x", frame[:n])
			}
			return h.ECN
		}
	}
}

// A gateway between two domains, and then a link that marks everything.
func TestAllRolesOnOneRouter(t *testing.T) {
	ipv6 := rsvp.Flow{Src: netip.MustParseAddrPort("[2001:db8::1]:1000"), Dst: netip.MustParseAddrPort("[2001:db8:2::1]:5004"), Protocol: 17}
	for name := range datapaths {
		for _, flow := range []rsvp.Flow{nthFlow(0), ipv6} {
			t.Run(name+"/"+flow.Src.Addr().String(), func(t *testing.T) {
				r, shape := newRouter(t), aqm.Link{Rate: units.Gbit, Buffer: 64 * units.KB}
				path, stop := r.start(name, datapath.Plan{Core: []net.Interface{r.in, r.out}, Control: lcg.DefaultConfig()})
				table := path.Gateway()
				if got := r.pass(flow, ecn.ECT1); got != ecn.NotECT {
					t.Errorf("an unreserved packet arrives as %v", got)
				}
				must(t, table.AddPeer(peer), table.Watch(flow, peer),
					table.Police(clock.Now(), []rsvp.Flow{flow}, peer, atbr.Spec{Rate: 8, Depth: 80}))
				for i, want := range []ecn.Codepoint{ecn.ECT0, ecn.NotECT} {
					if got := r.pass(flow, ecn.CE); got != want {
						t.Errorf("reserved packet %d arrives as %v; want %v", i, got, want)
					}
				}
				if got := table.Sample(clock.Now(), peer); got.Packets != 2 || got.Marks != 2 {
					t.Errorf("observed %+v", got)
				}
				stop()

				marker := &aqm.VQ{Theta: 1, Limit: 1}
				must(t, marker.Init(shape))
				path, stop = r.start(name, datapath.Plan{Links: []datapath.Link{{Interface: r.out, Link: shape, Marker: marker}}})
				if got := r.pass(flow, ecn.ECT0); got != ecn.CE || path.Queue(0, false).Marks["virtual"] != 1 {
					t.Errorf("got %v and %+v; want a mark", got, path.Queue(0, false))
				}
				stop()
				if got := r.pass(flow, ecn.ECT1); got != ecn.ECT1 {
					t.Errorf("with nothing installed, got %v", got)
				}
			})
		}
	}
}

func TestOtherPeoplesFiltersStay(t *testing.T) {
	r := newRouter(t)
	testenv.Batch(t, "tc", "qdisc add dev out clsact\nfilter add dev out egress protocol ip pref 1 u32 match ip dport 5004 0xffff action mirred egress mirror dev source\n")
	foreign, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "foreign", Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, -1), asm.Return()}})
	must(t, err)
	defer foreign.Close()
	must(t, link.RawAttachProgram(link.RawAttachProgramOptions{Target: r.out.Index, Attach: ebpf.AttachTCXEgress, Program: foreign}))
	wantPrograms := func(when string, want int) {
		t.Helper()
		list, err := link.QueryPrograms(link.QueryOptions{Target: r.out.Index, Attach: ebpf.AttachTCXEgress})
		must(t, err)
		if len(list.Programs) != want {
			t.Errorf("%s there are %d programs; want %d", when, len(list.Programs), want)
		}
	}
	plan := datapath.Plan{Core: []net.Interface{r.out}, Control: lcg.DefaultConfig(),
		Links: []datapath.Link{{Interface: r.out, Link: aqm.Link{Rate: units.Gbit, Buffer: units.MB}, Marker: &aqm.DropTail{}}}}

	killed, err := bpf.Open(plan)
	must(t, err)
	defer killed.Close()
	_, stop := r.start("bpf", plan)
	wantPrograms("after a restart", 3)
	if got := r.pass(nthFlow(0), ecn.ECT0); got != ecn.NotECT {
		t.Errorf("got %v", got)
	}
	stop()
	wantPrograms("at the end", 1)
	if left := testenv.Batch(t, "tc", "qdisc show dev out\n"); strings.Contains(left, "tbf") || !strings.Contains(left, "clsact") {
		t.Errorf("qdiscs at the end:\n%s", left)
	}
	if stats := testenv.Output(t, "tc", "-s", "filter", "show", "dev", "out", "egress"); !strings.Contains(stats, " 1 pkt") {
		t.Errorf("the classic filter has not seen the packet:\n%s", stats)
	}
}
