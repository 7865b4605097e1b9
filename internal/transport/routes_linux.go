package transport

import (
	"errors"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/rsvp/engine"
)

type routeTable struct {
	conn *rtnetlink.Conn
	news *netlink.Conn
}

func openRouteTable() (t *routeTable, err error) {
	t = &routeTable{}
	t.conn, err = rtnetlink.Dial(nil)
	if err != nil {
		return nil, err
	}
	const changes = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV4_RULE | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV6_ROUTE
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

func (t *routeTable) ask(dst netip.Addr, flags uint32) (reply *rtnetlink.RouteMessage, ok bool) {
	question := &rtnetlink.RouteMessage{Family: unix.AF_INET, DstLength: uint8(dst.BitLen()), Flags: flags, Attributes: rtnetlink.RouteAttributes{Dst: dst.AsSlice()}}
	if dst.Is6() {
		question.Family = unix.AF_INET6
	}
	replies, err := t.conn.Execute(question, unix.RTM_GETROUTE, netlink.Request)
	if err != nil || len(replies) == 0 {
		return nil, false
	}
	reply, ok = replies[0].(*rtnetlink.RouteMessage)
	return reply, ok
}

// nextHops gives a link-local address the index of its interface as its zone.
func (t *routeTable) nextHops(dst netip.Addr) (hops []netip.Addr) {
	reply, ok := t.ask(dst, unix.RTM_F_FIB_MATCH)
	if !ok {
		return nil
	}
	for _, hop := range reply.Attributes.Multipath {
		if via := addrOf(hop.Gateway); via.IsValid() && hop.Hop.Flags&(unix.RTNH_F_DEAD|unix.RTNH_F_LINKDOWN) == 0 {
			hops = append(hops, via.WithZone(strconv.Itoa(int(hop.Hop.IfIndex))))
		}
	}
	return hops
}

func (t *routeTable) lookUp(dst netip.Addr) (engine.Route, bool) {
	reply, ok := t.ask(dst, 0)
	if !ok || reply.Type != unix.RTN_UNICAST && reply.Type != unix.RTN_LOCAL {
		return engine.Route{}, false
	}
	a := reply.Attributes
	route := engine.Route{Interface: int(a.OutIface), Source: addrOf(a.Src), Via: addrOf(a.Gateway), Local: reply.Type == unix.RTN_LOCAL}
	return route, route.Source.IsValid()
}

// routers lists the next hops of all routes, but for link-local ones.
func (t *routeTable) routers() (all []netip.Addr) {
	routes, _ := t.conn.Route.List()
	for _, route := range routes {
		if via := addrOf(route.Attributes.Gateway); via.IsGlobalUnicast() && !slices.Contains(all, via) {
			all = append(all, via)
		}
	}
	return all
}

func (t *routeTable) close() error { return errors.Join(t.conn.Close(), t.news.Close()) }
