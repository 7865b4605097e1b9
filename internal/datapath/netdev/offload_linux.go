package netdev

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/units"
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

// Speed returns that of an interface's wire, or 0 if it does not say.
func Speed(name string) units.Rate {
	settings := [11]uint32{unix.ETHTOOL_GSET} // struct ethtool_cmd
	if ask(name, &settings[0]) != nil {
		return 0
	}
	halves := (*[22]uint16)(unsafe.Pointer(&settings))
	megabits := uint32(halves[14])<<16 | uint32(halves[6])
	if megabits == math.MaxUint32 || megabits == math.MaxUint16 { // unknown
		return 0
	}
	return units.Rate(megabits) * units.Mbit
}

func ethtool(name string, command, value uint32) (uint32, error) {
	words := [2]uint32{command, value} // struct ethtool_value
	err := ask(name, &words[0])
	return words[1], err
}

// ask passes ethtool's structure that begins with a command.
func ask(name string, command *uint32) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	request := struct { // struct ifreq
		name    [unix.IFNAMSIZ]byte
		command *uint32
		_       [16]byte
	}{command: command}
	copy(request.name[:unix.IFNAMSIZ-1], name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return errno
	}
	return nil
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
