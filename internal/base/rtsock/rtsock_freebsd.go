package rtsock

import (
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/net/route"
	"golang.org/x/sys/unix"
)

// Socket hears all that happens to the table, and all answers to anybody's questions.
type Socket struct {
	*os.File
	seq    int
	buffer [2048]byte
}

// Route is the way to an address.
type Route struct {
	Interface, MTU int
	// Via is invalid for an address on the link.
	Via netip.Addr
}

// Open needs no privilege.
func Open() (*Socket, error) {
	fd, err := unix.Socket(unix.AF_ROUTE, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return &Socket{File: os.NewFile(uintptr(fd), "route")}, nil
}

// AwaitChange returns when an interface, an address or a route has changed.
func (s *Socket) AwaitChange() error {
	const typeAt = 3
	for {
		if _, err := s.Read(s.buffer[:]); err != nil || s.buffer[typeAt] != unix.RTM_GET && s.buffer[typeAt] != unix.RTM_MISS {
			return err
		}
	}
}

// Get looks an address up.
func (s *Socket) Get(dst netip.Addr) (r Route, found bool) {
	var addr route.Addr = &route.Inet6Addr{IP: dst.As16()}
	if dst.Is4() {
		addr = &route.Inet4Addr{IP: dst.As4()}
	}
	s.seq++
	// Naming an interface, even an empty one, asks for it.
	question, err := (&route.RouteMessage{
		Type: unix.RTM_GET, ID: uintptr(os.Getpid()), Seq: s.seq, Addrs: []route.Addr{unix.RTAX_DST: addr, unix.RTAX_IFP: &route.LinkAddr{}},
	}).Marshal()
	if err == nil {
		s.drain()
		_, err = s.Write(question)
	}
	if err != nil {
		return r, false
	}
	m := s.answer()
	if m == nil || m.Flags&(unix.RTF_REJECT|unix.RTF_BLACKHOLE) != 0 {
		return r, false
	}
	r = Route{Interface: m.Index, Via: gatewayOf(m)}
	for _, sys := range m.Sys() {
		if metrics, ok := sys.(*route.RouteMetrics); ok {
			r.MTU = metrics.PathMTU
		}
	}
	return r, true
}

// drain discards the news, which could leave no room for an answer.
func (s *Socket) drain() {
	raw, err := s.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		for err == nil {
			_, err = unix.Read(int(fd), s.buffer[:])
		}
	})
}

func (s *Socket) answer() *route.RouteMessage {
	_ = s.SetReadDeadline(time.Now().Add(time.Second))
	for {
		n, err := s.Read(s.buffer[:])
		if err != nil {
			return nil
		}
		messages, _ := route.ParseRIB(route.RIBTypeRoute, s.buffer[:n])
		for _, m := range messages {
			if m, ok := m.(*route.RouteMessage); ok && m.Seq == s.seq && m.ID == uintptr(os.Getpid()) {
				return m
			}
		}
	}
}

func gatewayOf(m *route.RouteMessage) (via netip.Addr) {
	if m.Flags&unix.RTF_GATEWAY == 0 || len(m.Addrs) <= unix.RTAX_GATEWAY {
		return via
	}
	switch a := m.Addrs[unix.RTAX_GATEWAY].(type) {
	case *route.Inet4Addr:
		via = netip.AddrFrom4(a.IP)
	case *route.Inet6Addr:
		via = netip.AddrFrom16(a.IP)
	}
	return via
}

// Routes lists those that have a next hop, each hop once.
func Routes() (all []Route) {
	table, _ := route.FetchRIB(unix.AF_UNSPEC, route.RIBTypeRoute, 0) // one that cannot be read has none
	messages, _ := route.ParseRIB(route.RIBTypeRoute, table)
	for _, m := range messages {
		if m, ok := m.(*route.RouteMessage); ok && m.Flags&(unix.RTF_REJECT|unix.RTF_BLACKHOLE) == 0 {
			if r := (Route{Interface: m.Index, Via: gatewayOf(m)}); r.Via.IsValid() && !slices.Contains(all, r) {
				all = append(all, r)
			}
		}
	}
	return all
}
