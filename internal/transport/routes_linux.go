package transport

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

type routeTable struct {
	conn *netlink.Conn
	news *netlink.Conn
}

func openRouteTable() (t *routeTable, err error) {
	t = &routeTable{}
	t.conn, err = netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return nil, err
	}
	const changes = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV4_RULE | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV6_ROUTE |
		1<<(unix.RTNLGRP_IPV6_RULE-1) | 1<<(unix.RTNLGRP_NEXTHOP-1)
	t.news, err = netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Groups: changes})
	if err != nil {
		return nil, errors.Join(err, t.conn.Close())
	}
	return t, nil
}

// awaitChange returns when an interface, an address or a route has changed.
func (t *routeTable) awaitChange() error {
	_, err := t.news.Receive()
	if errors.Is(err, unix.ENOBUFS) { // so many that some news was lost
		return nil
	}
	return err
}

func (t *routeTable) interrupt() error { return t.news.SetReadDeadline(time.Now()) }

// ask looks a route up, by the attributes that more adds as well.
func (t *routeTable) ask(dst netip.Addr, flags uint32, more func(*netlink.AttributeEncoder)) (reply rtnetlink.RouteMessage, ok bool) {
	header := [unix.SizeofRtMsg]byte{unix.AF_INET, byte(dst.BitLen())}
	if dst.Is6() {
		header[0] = unix.AF_INET6
	}
	binary.NativeEndian.PutUint32(header[8:], flags)
	encoder := netlink.NewAttributeEncoder()
	encoder.Bytes(unix.RTA_DST, dst.AsSlice())
	if more != nil {
		more(encoder)
	}
	attributes, _ := encoder.Encode() // they are short
	replies, err := t.conn.Execute(netlink.Message{Header: netlink.Header{Type: unix.RTM_GETROUTE, Flags: netlink.Request}, Data: append(header[:], attributes...)})
	if err != nil || len(replies) == 0 {
		return reply, false
	}
	err = reply.UnmarshalBinary(replies[0].Data)
	return reply, err == nil
}

// dump lists the routes or the rules of all families.
func (t *routeTable) dump(kind netlink.HeaderType) []netlink.Message {
	all, _ := t.conn.Execute(netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | netlink.Dump}, Data: make([]byte, unix.SizeofRtMsg)})
	return all
}

// hasRules reports whether a policy rule looks at more than the destination.
func (t *routeTable) hasRules() bool {
	plain := []uint16{unix.FRA_DST, unix.FRA_TABLE, unix.FRA_PRIORITY, unix.FRA_PROTOCOL, unix.FRA_SUPPRESS_PREFIXLEN}
	return slices.ContainsFunc(t.dump(unix.RTM_GETRULE), func(rule netlink.Message) bool {
		attributes, _ := netlink.UnmarshalAttributes(rule.Data[unix.SizeofRtMsg:])
		return slices.ContainsFunc(attributes, func(a netlink.Attribute) bool { return !slices.Contains(plain, a.Type) })
	})
}

func (t *routeTable) nextHops(dst netip.Addr) (hops []exit) {
	reply, _ := t.ask(dst, unix.RTM_F_FIB_MATCH, nil)
	for _, hop := range reply.Attributes.Multipath {
		if hop.Hop.Flags&(unix.RTNH_F_DEAD|unix.RTNH_F_LINKDOWN) == 0 {
			hops = append(hops, exit{int(hop.Hop.IfIndex), addrOf(hop.Gateway)})
		}
	}
	return hops
}

// lookUpFlow asks what the kernel would do with a packet of the flow.
func (t *routeTable) lookUpFlow(flow rsvp.Flow, in int) (exit, bool) {
	reply, ok := t.ask(flow.Dst.Addr(), 0, func(e *netlink.AttributeEncoder) {
		e.Bytes(unix.RTA_SRC, flow.Src.Addr().AsSlice())
		if in != 0 {
			e.Uint32(unix.RTA_IIF, uint32(in))
		}
		if flow.Protocol == unix.IPPROTO_UDP || flow.Protocol == unix.IPPROTO_TCP { // it takes no other with ports
			e.Uint8(unix.RTA_IP_PROTO, flow.Protocol)
			e.Bytes(unix.RTA_SPORT, binary.BigEndian.AppendUint16(nil, flow.Src.Port()))
			e.Bytes(unix.RTA_DPORT, binary.BigEndian.AppendUint16(nil, flow.Dst.Port()))
		}
	})
	return exit{int(reply.Attributes.OutIface), addrOf(reply.Attributes.Gateway)}, ok && reply.Type == unix.RTN_UNICAST
}

func (t *routeTable) lookUp(dst netip.Addr) (engine.Route, bool) {
	reply, ok := t.ask(dst, 0, nil)
	if !ok || reply.Type != unix.RTN_UNICAST && reply.Type != unix.RTN_LOCAL {
		return engine.Route{}, false
	}
	a := reply.Attributes
	route := engine.Route{Interface: int(a.OutIface), Source: addrOf(a.Src), Via: addrOf(a.Gateway), Local: reply.Type == unix.RTN_LOCAL}
	if a.Metrics != nil {
		route.MTU = units.Size(a.Metrics.MTU)
	}
	return route, route.Source.IsValid()
}

// routers lists the next hops of all routes.
func (t *routeTable) routers() (all []exit) {
	for _, message := range t.dump(unix.RTM_GETROUTE) {
		var route rtnetlink.RouteMessage
		_ = route.UnmarshalBinary(message.Data) // one that it cannot read has no next hop
		if next := (exit{int(route.Attributes.OutIface), addrOf(route.Attributes.Gateway)}); next.via.IsValid() && !slices.Contains(all, next) {
			all = append(all, next)
		}
	}
	return all
}

func (t *routeTable) close() error { return errors.Join(t.conn.Close(), t.news.Close()) }

// forwards reports whether any interface does.
func forwards() bool {
	settings, _ := filepath.Glob("/proc/sys/net/ipv4/conf/*/forwarding")
	return slices.ContainsFunc(settings, func(path string) bool {
		on, _ := os.ReadFile(path)
		return bytes.HasPrefix(on, []byte("1"))
	})
}
