package transport

import (
	"errors"
	"net"
	"net/netip"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/mmsg"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// socketBuffer holds a burst of some thousand messages.
const socketBuffer = 4 << 20

func configure(socket *net.IPConn, role Role) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) {
		mmsg.GrowReadBuffer(int(fd), socketBuffer)
		if role == Router {
			err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_ROUTER_ALERT, 1)
		}
	})
	return errors.Join(err, controlErr, socket.SetWriteBuffer(socketBuffer))
}

type routeTable struct{ conn *rtnetlink.Conn }

func openRouteTable() (*routeTable, error) {
	conn, err := rtnetlink.Dial(nil)
	return &routeTable{conn}, err
}

func (t *routeTable) lookUp(dst netip.Addr) (engine.Route, bool) {
	question := &rtnetlink.RouteMessage{Family: unix.AF_INET, DstLength: 32, Attributes: rtnetlink.RouteAttributes{Dst: dst.AsSlice()}}
	replies, err := t.conn.Execute(question, unix.RTM_GETROUTE, netlink.Request)
	if err != nil || len(replies) == 0 {
		return engine.Route{}, false
	}
	reply, ok := replies[0].(*rtnetlink.RouteMessage)
	if !ok || reply.Type != unix.RTN_UNICAST && reply.Type != unix.RTN_LOCAL {
		return engine.Route{}, false
	}
	route := engine.Route{Interface: int(reply.Attributes.OutIface), Source: addrOf(reply.Attributes.Src), Local: reply.Type == unix.RTN_LOCAL}
	return route, route.Source.IsValid()
}

func (t *routeTable) close() error { return t.conn.Close() }
