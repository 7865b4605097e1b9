package netdev

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// DisableOffloads makes an interface carry packets as a wire would: no larger
// than the MTU, and with finished checksums.
func DisableOffloads(name string) error {
	for _, command := range []uint32{unix.ETHTOOL_STSO, unix.ETHTOOL_SGSO, unix.ETHTOOL_SGRO, unix.ETHTOOL_STXCSUM} {
		if _, err := ethtool(name, command, 0); err != nil {
			return fmt.Errorf("turn off the offloads of %s: %w", name, err)
		}
	}
	return nil
}

// Merges reports whether an interface joins the packets that it receives into larger ones.
func Merges(name string) bool {
	const largeReceive = 1 << 15 // ETH_FLAG_LRO
	generic, _ := ethtool(name, unix.ETHTOOL_GGRO, 0)
	flags, _ := ethtool(name, unix.ETHTOOL_GFLAGS, 0)
	return generic != 0 || flags&largeReceive != 0
}

func ethtool(name string, command, value uint32) (uint32, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	request := struct { // struct ifreq, pointing to struct ethtool_value
		name  [unix.IFNAMSIZ]byte
		value *[2]uint32
		_     [16]byte
	}{value: &[2]uint32{command, value}}
	copy(request.name[:unix.IFNAMSIZ-1], name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return 0, errno
	}
	return request.value[1], nil
}

// SetSysctl writes a setting under net, such as "ipv4/ip_forward".
func SetSysctl(key, value string) error {
	return os.WriteFile(filepath.Join("/proc/sys/net", key), []byte(value), 0)
}

// Forwards reports whether IPv4 packets that arrive on an interface are forwarded.
func Forwards(name string) (bool, error) {
	value, err := os.ReadFile(filepath.Join("/proc/sys/net/ipv4/conf", name, "forwarding"))
	return strings.TrimSpace(string(value)) == "1", err
}
