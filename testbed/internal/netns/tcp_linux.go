package netns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/internal/traffic"
	"github.com/loadgate/loadgate/units"
)

// tuneTCP runs in a node's namespace. Headers are to be 40 bytes, connections
// independent, and ECN as the host's traffic says.
func tuneTCP(s *scenario.Scenario, node *scenario.Node) error {
	const ask, answerOnly = "1", "2"
	mode := answerOnly
	for _, class := range s.Classes {
		if class.IsTCP() && class.From == node.Name && *class.ECN {
			mode = ask
		}
	}
	return errors.Join(
		netdev.SetSysctl("ipv4/tcp_ecn", mode),
		netdev.SetSysctl("ipv4/tcp_ecn_fallback", "0"), // or one lost SYN turns it off
		netdev.SetSysctl("ipv4/tcp_timestamps", "0"),
		netdev.SetSysctl("ipv4/tcp_no_metrics_save", "1"),
	)
}

// chunk is the size of a write. The kernel holds no more than this unsent.
const chunk = 16 << 10

var zeros [chunk]byte

// connection is the sending end of one.
type connection struct {
	abort func()
	mu    sync.Mutex
	raw   syscall.RawConn // once it is open
	last  traffic.TCPState
}

// Abort implements traffic.Connection.
func (c *connection) Abort() { c.abort() }

// State implements traffic.Connection.
func (c *connection) State() traffic.TCPState {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.raw == nil {
		return c.last
	}
	_ = c.raw.Control(func(fd uintptr) { // once it is closed, the last state stands
		if info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			c.last = traffic.TCPState{
				Sent: uint64(info.Data_segs_out), Resent: uint64(min(info.Total_retrans, info.Data_segs_out)), Acked: units.Size(max(info.Bytes_acked, 1) - 1), // less the SYN
				RTT: time.Duration(info.Rtt) * time.Microsecond, Window: uint64(info.Snd_cwnd),
			}
		}
	})
	return c.last
}

func (c *connection) watch(conn syscall.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.raw, _ = conn.SyscallConn() // the connection is open
}

// Connect implements traffic.Network.
func (h *realHost) Connect(class *scenario.Traffic, flow rsvp.Flow, size units.Size, done func(time.Duration)) (traffic.Connection, error) {
	ctx, abort := context.WithCancel(h.running)
	c := &connection{abort: abort}
	go func() {
		defer abort()
		err := h.transfer(ctx, c, class, flow, size)
		h.driver.Do(func(now time.Duration) {
			switch {
			case ctx.Err() != nil:
			case err == nil:
				done(now)
			case !errors.Is(err, unix.ETIMEDOUT): // that much loss is a result, not a failure
				h.failure = cmp.Or(h.failure, fmt.Errorf("TCP of %s: %w", class.Name, err))
			}
		})
	}()
	return c, nil
}

func (h *realHost) transfer(ctx context.Context, c *connection, class *scenario.Traffic, flow rsvp.Flow, size units.Size) error {
	dialer := net.Dialer{KeepAlive: -1, Control: func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) { err = setTCPOptions(int(fd), class) })
		return errors.Join(err, controlErr)
	}}
	conn, err := dialer.DialTCP(ctx, "tcp4", flow.Src, flow.Dst)
	if err != nil {
		return err
	}
	defer conn.Close()
	c.watch(conn)
	defer c.State()
	defer context.AfterFunc(ctx, func() {
		_ = conn.SetLinger(0) // what is unsent must not follow after the flow's end
		_ = conn.SetDeadline(time.Now())
	})()
	defer h.countSent(class, conn)()
	for left := size; err == nil && (size == 0 || left > 0); left -= chunk {
		n := units.Size(chunk)
		if size > 0 {
			n = min(n, left)
		}
		_, err = conn.Write(zeros[:n])
	}
	if err == nil {
		err = conn.CloseWrite()
	}
	if err == nil {
		_, err = io.Copy(io.Discard, conn) // the receiver closes when it has everything
	}
	return err
}

func setTCPOptions(fd int, class *scenario.Traffic) error {
	if err := unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, class.Congestion); err != nil {
		return fmt.Errorf("use the congestion control %q (see net.ipv4.tcp_allowed_congestion_control): %w", class.Congestion, err)
	}
	dscp, _ := class.Marking()
	return errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
		unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TOS, int(dscp)<<2),
		unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TTL, warmupTTL),
		unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_MAXSEG, int(class.Segment())),
		unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, chunk),
	)
}

func (h *realHost) accept(class *scenario.Traffic, listener *net.TCPListener) error {
	for {
		conn, err := listener.AcceptTCP()
		if err != nil {
			return err
		}
		go func() {
			defer conn.Close()
			buffer := make([]byte, chunk)
			for {
				n, err := conn.Read(buffer)
				h.driver.Do(func(now time.Duration) { h.host.DeliverPayload(class, now, units.Size(n)) })
				if err != nil {
					return
				}
			}
		}()
	}
}
