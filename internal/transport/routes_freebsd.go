package transport

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/net/route"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// routeTable asks on one routing socket, and listens on another. See route(4).
type routeTable struct {
	conn, news *os.File
	seq        int
}

func openRouteTable() (*routeTable, error) {
	var files [2]*os.File
	for i := range files {
		fd, err := unix.Socket(unix.AF_ROUTE, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return nil, err
		}
		files[i] = os.NewFile(uintptr(fd), "route")
	}
	return &routeTable{conn: files[0], news: files[1]}, nil
}

// awaitChange returns when an interface, an address or a route has changed.
func (t *routeTable) awaitChange() error {
	const typeAt = 3
	for message := make([]byte, 2048); ; {
		if _, err := t.news.Read(message); err != nil || message[typeAt] != unix.RTM_GET && message[typeAt] != unix.RTM_MISS {
			return err
		}
	}
}

func (t *routeTable) interrupt() error { return t.news.SetReadDeadline(time.Now()) }

func (t *routeTable) lookUp(dst netip.Addr) (r engine.Route, found bool) {
	if !dst.Is4() {
		return r, false
	}
	t.seq++
	question, err := (&route.RouteMessage{
		Type: unix.RTM_GET, ID: uintptr(os.Getpid()), Seq: t.seq,
		// Naming an interface, even an empty one, asks for it and its address.
		Addrs: []route.Addr{unix.RTAX_DST: &route.Inet4Addr{IP: dst.As4()}, unix.RTAX_IFP: &route.LinkAddr{}},
	}).Marshal()
	if err != nil {
		return r, false
	}
	// The socket also hears everybody's news, which could leave no room for the answer.
	if raw, err := t.conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			for err == nil {
				_, err = unix.Read(int(fd), make([]byte, 1))
			}
		})
	}
	if _, err := t.conn.Write(question); err != nil {
		return r, false
	}
	addrs, index := t.answer()
	at := func(i int) netip.Addr {
		if i < len(addrs) {
			if a, ok := addrs[i].(*route.Inet4Addr); ok {
				return netip.AddrFrom4(a.IP)
			}
		}
		return netip.Addr{}
	}
	r = engine.Route{Interface: index, Source: at(unix.RTAX_IFA), Via: at(unix.RTAX_GATEWAY)}
	r.Local = isOwn(dst)
	if r.Local {
		r.Source = dst
	}
	return r, r.Source.IsValid()
}

func (t *routeTable) answer() (addrs []route.Addr, index int) {
	_ = t.conn.SetReadDeadline(time.Now().Add(time.Second))
	for buffer := make([]byte, 2048); ; {
		n, err := t.conn.Read(buffer)
		if err != nil {
			return nil, 0
		}
		messages, _ := route.ParseRIB(route.RIBTypeRoute, buffer[:n])
		for _, m := range messages {
			if m, ok := m.(*route.RouteMessage); ok && m.Seq == t.seq && m.ID == uintptr(os.Getpid()) {
				return m.Addrs, m.Index
			}
		}
	}
}

func isOwn(addr netip.Addr) bool {
	all, _ := net.InterfaceAddrs()
	return slices.ContainsFunc(all, func(a net.Addr) bool {
		own, ok := a.(*net.IPNet)
		return ok && addrOf(own.IP) == addr
	})
}

func (*routeTable) hasRules() bool                         { return false }
func (*routeTable) lookUpFlow(rsvp.Flow, int) (exit, bool) { return exit{}, false }
func (*routeTable) nextHops(netip.Addr) []exit             { return nil }
func (*routeTable) routers() []netip.Addr                  { return nil }
func (t *routeTable) close() error                         { return errors.Join(t.conn.Close(), t.news.Close()) }

func forwards() bool {
	on, _ := unix.SysctlUint32("net.inet.ip.forwarding")
	return on != 0
}
