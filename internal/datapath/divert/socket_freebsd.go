package divert

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/base/mmsg"
	"github.com/loadgate/loadgate/internal/base/timers"
)

// From sys/socket.h of FreeBSD 14, and netinet/in.h before it.
const familyDivert, protocolDivert = 44, 258

// ErrTaken means that a daemon has the divert port.
var ErrTaken = fmt.Errorf("another daemon has divert port %d; stop it first", port)

// Loading says how to get ipfw. Loading ipdivert loads it too, and with no rules it drops every packet.
const Loading = `first set firewall_enable="YES" in rc.conf, with your own rules or firewall_type="open", and run "service ipfw start"; ` +
	`only then "kldload ipdivert", since without rules ipfw locks you out`

type socket struct {
	*bouncer
	file *os.File
	raw  syscall.RawConn

	mu   sync.Mutex // so that no packet is missed between the socket and the count
	read uint64
}

// address is a sockaddr_in as a divert socket uses it.
type address struct {
	length, family uint8
	Origin
}

// Bind opens loadgate's divert socket.
func Bind() (Kernel, error) {
	const kind = unix.SOCK_RAW | unix.SOCK_NONBLOCK | unix.SOCK_CLOEXEC
	fd, err := unix.Socket(familyDivert, kind, 0)
	if err != nil && !errors.Is(err, unix.EPERM) && hasOldDivert() {
		fd, err = unix.Socket(unix.AF_INET, kind, protocolDivert)
	}
	switch {
	case errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("open a divert socket: %w; run as root", err)
	case err != nil:
		return nil, fmt.Errorf("open a divert socket: %w; %s", err, Loading)
	}
	s := &socket{file: os.NewFile(uintptr(fd), "divert")}
	mmsg.GrowReadBuffer(fd, 8<<20)
	err = unix.Bind(fd, &unix.SockaddrInet4{Port: port})
	if errors.Is(err, unix.EADDRINUSE) {
		err = ErrTaken
	}
	if err == nil {
		s.raw, err = s.file.SyscallConn()
	}
	if err == nil {
		s.bouncer, err = openBouncer()
	}
	if err != nil {
		return nil, errors.Join(err, s.file.Close())
	}
	return s, nil
}

// hasOldDivert asks first, since without the module that protocol would give a plain raw socket.
func hasOldDivert() bool {
	_, err := unix.SysctlRaw("net.inet.divert.pcblist")
	return err == nil
}

func (s *socket) Read(buffer []byte, until time.Duration) (n int, from Origin, err error) {
	var deadline time.Time
	if until != timers.Never {
		deadline = time.Now().Add(until - clock.Now())
	}
	_ = s.file.SetReadDeadline(deadline) // it fails only once the socket is closed, as the read then does
	var name address
	var errno unix.Errno
	err = s.raw.Read(func(fd uintptr) bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		var size uintptr
		nameSize := uint32(unsafe.Sizeof(name))
		size, _, errno = unix.Syscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&buffer[0])), uintptr(len(buffer)), 0,
			uintptr(unsafe.Pointer(&name)), uintptr(unsafe.Pointer(&nameSize)))
		if errno == 0 {
			n = int(size)
			s.read++
		}
		return errno != unix.EAGAIN && errno != unix.EINTR
	})
	if err == nil && errno != 0 {
		err = errno
	}
	return n, name.Origin, err
}

func (s *socket) Write(packet []byte, from Origin) error {
	name := address{length: unix.SizeofSockaddrInet4, family: unix.AF_INET, Origin: from}
	var errno unix.Errno
	err := s.raw.Control(func(fd uintptr) {
		_, _, errno = unix.Syscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&packet[0])), uintptr(len(packet)), 0,
			uintptr(unsafe.Pointer(&name)), unsafe.Sizeof(name))
	})
	if errno != 0 {
		return errno
	}
	return err
}

func (s *socket) Accepted() uint64 {
	const fionread, smallestPacket = 0x4004667f, 20
	s.mu.Lock()
	defer s.mu.Unlock()
	var waiting int
	_ = s.raw.Control(func(fd uintptr) { waiting, _ = unix.IoctlGetInt(int(fd), fionread) })
	return s.read + uint64(waiting/smallestPacket)
}

func (*socket) CountRules() int {
	count, _ := unix.SysctlUint32("net.inet.ip.fw.static_count") // without it, they are only listed now and then
	return int(count)
}

func (*socket) Check() error {
	for _, name := range []string{"net.inet.ip.fw.enable", "net.inet6.ip6.fw.enable"} {
		on, err := unix.SysctlUint32(name)
		if err == nil && on == 0 {
			return fmt.Errorf("ipfw is turned off; check that its rules let you in, and then run \"sysctl %s=1\"", name)
		}
	}
	return nil
}

func (s *socket) Close() error { return errors.Join(s.file.Close(), s.close()) }
