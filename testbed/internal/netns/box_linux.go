package netns

import (
	"cmp"
	"encoding/gob"
	"errors"
	"fmt"
	"net"
	"os"
	"os/signal"
	"slices"
	"time"

	"github.com/jsimonetti/rtnetlink/v2"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

// boxJob is the first message to a box. A hostReport answers each hostOrder after it.
type boxJob struct {
	Scenario []byte
	Options
	Node string
	// Interfaces has one for each of the node's ports.
	Interfaces []string
}

// box is a rig whose one node is the machine that it runs on. It adds the
// scenario's addresses and routes beside the machine's own, and takes them away again.
type box struct {
	rig
	node        *scenario.Node
	addresses   []*rtnetlink.AddressMessage
	dropsBefore uint64
}

func runBox(in *gob.Decoder, out *gob.Encoder) error {
	var job boxJob
	if err := in.Decode(&job); err != nil {
		return err
	}
	ended, orders := make(chan os.Signal, 1), make(chan hostOrder)
	signal.Notify(ended, unix.SIGHUP, unix.SIGINT, unix.SIGTERM, unix.SIGPIPE)
	go func() {
		for order := (hostOrder{}); in.Decode(&order) == nil; order = (hostOrder{}) {
			orders <- order
		}
		ended <- unix.SIGHUP
	}()
	_ = unix.Setpriority(unix.PRIO_PGRP, 0, -10) // as the rig does
	b := &box{}
	defer b.clearUp()
	for err := b.setUp(job); ; {
		select {
		case <-ended:
			return nil
		case order := <-orders:
			var report hostReport
			if err == nil {
				report, err = b.obey(order)
			}
			if err != nil {
				report.Failure = err.Error()
			}
			if err := out.Encode(report); err != nil {
				return err
			}
		}
	}
}

func (b *box) setUp(job boxJob) (err error) {
	b.Scenario, b.Options = job.Scenario, job.Options
	b.scenario, err = scenario.Parse("scenario", job.Scenario)
	if err != nil {
		return err
	}
	b.node, b.namespaces = b.scenario.Network.Node(job.Node), make([]netdev.Namespace, len(b.scenario.Network.Nodes))
	b.Program, err = os.Executable()
	if err != nil {
		return err
	}
	b.namespaces[b.node.Index].File, err = os.Open("/proc/self/ns/net")
	if err != nil {
		return err
	}
	for i, port := range b.node.Ports {
		port.Name = job.Interfaces[i]
		if err := b.address(port); err != nil {
			return fmt.Errorf("interface %s, towards %s: %w", port.Name, port.Peer.Node.Name, err)
		}
	}
	if err := cmp.Or(b.route(0), addKernelDrops(&b.dropsBefore)); err != nil {
		return err
	}
	return b.startNodes()
}

func (b *box) address(port *scenario.Port) error {
	iface, err := net.InterfaceByName(port.Name)
	if err != nil {
		return errors.New("there is none of that name; correct loadgate_ports in the inventory")
	}
	if on, _ := netdev.Forwards(port.Name); !on && b.node.Role != scenario.Host {
		return errors.New("IP forwarding is off; turn it on with \"sysctl -w net.ipv4.ip_forward=1\"")
	}
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	own := net.IP(port.Addr.AsSlice())
	address := &rtnetlink.AddressMessage{
		Family: unix.AF_INET, PrefixLength: scenario.PrefixLength, Index: uint32(iface.Index),
		Attributes: &rtnetlink.AddressAttributes{Address: own, Local: own},
	}
	switch err := conn.Address.New(address); {
	case err == nil:
		b.addresses = append(b.addresses, address)
	case !errors.Is(err, unix.EEXIST): // one that was there stays
		return fmt.Errorf("add %v (that needs root): %w", port.Addr, err)
	}
	return nil
}

func (b *box) obey(order hostOrder) (report hostReport, err error) {
	switch {
	case order.Ping:
		return hostReport{Clock: time.Now()}, nil
	case order.Events > 0:
		return report, b.runEvents(b.scenario.EventsAt(order.Events))
	}
	var status *control.Status
	for _, p := range b.daemons {
		if order.Status {
			answer, err := p.status(control.Request{Peers: true, Queues: true, ResetPeaks: true, Waits: order.Stop || order.At == b.scenario.Warmup})
			status = &answer
			if err != nil {
				return report, p.failure(err)
			}
		}
	}
	for _, p := range b.hosts {
		if err := cmp.Or(p.worker.to.Encode(order), p.worker.from.Decode(&report)); err != nil {
			return report, p.failure(err)
		}
	}
	report.Status = status
	if order.Final {
		err = addKernelDrops(&report.Unsent)
		report.Unsent, report.Kernel = report.Unsent-min(b.dropsBefore, report.Unsent), kernel()
		report.Log, _ = os.ReadFile(b.nodeFile(b.node, ".log")) // a host has none
	}
	return report, err
}

func (b *box) clearUp() {
	for _, p := range slices.Concat(b.daemons, b.hosts) {
		_ = p.os.Signal(unix.SIGTERM)
		if p.worker != nil {
			_ = p.worker.stdin.Close()
		}
		select {
		case <-p.exited:
		case <-time.After(10 * time.Second):
			_ = p.os.Kill()
		}
	}
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return
	}
	defer conn.Close()
	routes, _ := conn.Route.List()
	for _, route := range routes {
		if route.Protocol == ownRoutes {
			_ = conn.Route.Delete(&rtnetlink.RouteMessage{
				Family: route.Family, DstLength: route.DstLength, Table: route.Table, Protocol: ownRoutes, Scope: unix.RT_SCOPE_NOWHERE,
				Attributes: rtnetlink.RouteAttributes{Dst: route.Attributes.Dst},
			})
		}
	}
	for _, address := range b.addresses {
		_ = conn.Address.Delete(address)
	}
}
