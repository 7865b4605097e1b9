package doctor

import (
	"net"

	"golang.org/x/sys/unix"
)

// Forwarding finds that it is off.
func Forwarding([]net.Interface) (off Finding, found bool) {
	on, err := unix.SysctlUint32("net.inet.ip.forwarding")
	return Finding{true, "IP forwarding is off", `turn it on with "sysctl net.inet.ip.forwarding=1"`}, err == nil && on == 0
}
