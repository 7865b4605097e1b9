package netdev

import (
	"errors"
	"net"

	"github.com/jsimonetti/rtnetlink/v2"
)

// MasterOf returns the bridge or bond that an interface is a port of, with its kind, or "".
func MasterOf(iface net.Interface) (name, kind string) {
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return "", ""
	}
	defer conn.Close()
	link, err := conn.Link.Get(uint32(iface.Index))
	// The members of a VRF keep their own addresses and routes.
	if err != nil || link.Attributes.Master == nil || link.Attributes.Info == nil || link.Attributes.Info.SlaveKind == "vrf" {
		return "", ""
	}
	master, err := net.InterfaceByIndex(int(*link.Attributes.Master))
	if err != nil {
		return "", ""
	}
	return master.Name, link.Attributes.Info.SlaveKind
}

func rootOf(iface net.Interface) (root qdisc) {
	if s, err := openShaper(iface); err == nil {
		defer s.conn.Close()
		root, _ = s.root()
	}
	return root
}

// ForeignQdisc returns the kind of an interface's qdisc, if that is neither the kernel's default nor loadgate's.
func ForeignQdisc(iface net.Interface) string {
	if root := rootOf(iface); root.handle != 0 && root.handle != ownHandle {
		return root.kind
	}
	return ""
}

func shaped() (found []net.Interface) {
	all, _ := net.Interfaces()
	for _, iface := range all {
		if rootOf(iface).handle == ownHandle {
			found = append(found, iface)
		}
	}
	return found
}

// Leftovers names loadgate's rate limits in this network namespace.
func Leftovers() (names []string) {
	for _, iface := range shaped() {
		names = append(names, "the rate limit of "+iface.Name)
	}
	return names
}

// Sweep removes them. No daemon may be running.
func Sweep() (err error) {
	for _, iface := range shaped() {
		s, cause := openShaper(iface)
		if cause == nil {
			cause = s.Close()
		}
		err = errors.Join(err, cause)
	}
	return err
}
