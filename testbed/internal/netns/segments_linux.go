package netns

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/base/mmsg"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/units"
)

// A segment belongs to the period in which it was sent. It has no room for a
// time stamp, so its TTL tells the receiver which that was.
const warmupTTL, measuredTTL = 64, 254

// countSent counts a connection's segments at the end of the warm-up, and when it is told to finish.
func (h *realHost) countSent(class *scenario.Traffic, conn syscall.Conn) (finish func()) {
	raw, _ := conn.SyscallConn() // the connection is open
	var mu sync.Mutex
	var counted unix.TCPInfo
	var period time.Duration
	endPeriod := func() {
		mu.Lock()
		defer mu.Unlock()
		_ = raw.Control(func(fd uintptr) { // once it is closed, all has been counted
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_TTL, measuredTTL)
			info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
			if err != nil {
				return
			}
			sent, when := info.Data_segs_out-counted.Data_segs_out, period
			resent := min(info.Total_retrans-counted.Total_retrans, sent) // the total also counts SYNs
			counted, period = *info, h.warmup
			h.driver.Do(func(time.Duration) { h.host.SentSegments(class, when, uint64(sent), uint64(resent)) })
		})
	}
	left := time.Until(h.start.Add(h.warmup))
	if left <= 0 {
		endPeriod()
		return endPeriod
	}
	warmup := time.AfterFunc(left, endPeriod)
	return func() {
		warmup.Stop()
		endPeriod()
	}
}

// segmentCounter gets a copy of each TCP segment that reaches the host. No socket option tells their ECN bits.
type segmentCounter struct {
	fd      int
	classes map[netip.AddrPort]*scenario.Traffic
}

func newSegmentCounter(classes []*scenario.Traffic) (*segmentCounter, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_TCP)
	if err != nil {
		return nil, fmt.Errorf("open a socket to count TCP segments: %w", err)
	}
	mmsg.GrowReadBuffer(fd, 64<<20)
	c := &segmentCounter{fd: fd, classes: map[netip.AddrPort]*scenario.Traffic{}}
	for _, class := range classes {
		c.classes[class.Dst()] = class
	}
	return c, nil
}

// countReceived runs as long as the process.
func (h *realHost) countReceived() error {
	const longestHeaders = 60 + 20
	batch := mmsg.NewBatch(64, longestHeaders, 0)
	for {
		n, _ := batch.Read(uintptr(h.segments.fd)) // an error reads as none
		if n > 0 {
			h.driver.Do(func(time.Duration) {
				for i := range n {
					h.countSegment(batch.Data(i))
				}
			})
		}
		if n < batch.Len() {
			time.Sleep(5 * time.Millisecond) // waking for every segment would take CPU from the run
		}
	}
}

func (h *realHost) countSegment(packet []byte) {
	header, _ := iphdr.Parse(packet)
	class := h.segments.classes[header.Dst]
	if class == nil || len(header.Payload) < 20 {
		return
	}
	headers := len(packet) - len(header.Payload) + int(header.Payload[12]>>4)*4
	payload := units.Size(max(int(binary.BigEndian.Uint16(packet[2:]))-headers, 0))
	var sent time.Duration
	if header.TTL > warmupTTL {
		sent = h.warmup
	}
	// On a box, GRO may have merged several.
	h.host.ReceivedSegments(class, sent, uint64((payload+class.Segment()-1)/class.Segment()), header.ECN)
}

// missed returns how many copies found the socket full. They would pass for lost.
func (c *segmentCounter) missed() uint64 {
	if c == nil {
		return 0
	}
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, _ = unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(c.fd), unix.SOL_SOCKET, unix.SO_MEMINFO, uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	return uint64(info[unix.SK_MEMINFO_DROPS])
}
