package doctor

import (
	"errors"
	"net"

	"golang.org/x/sys/unix"
)

// Forwarding fails if it is off.
func Forwarding([]net.Interface) error {
	if on, err := unix.SysctlUint32("net.inet.ip.forwarding"); err == nil && on == 0 {
		return errors.New("IP forwarding is off; turn it on with \"sysctl net.inet.ip.forwarding=1\"")
	}
	return nil
}
