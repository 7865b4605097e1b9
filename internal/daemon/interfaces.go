package daemon

import (
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/daemon/doctor"
	"github.com/loadgate/loadgate/internal/gauge"
)

// interfaces finds the interfaces that a key of the file names.
func (d *daemon) interfaces(key string, names []string) (found []net.Interface, err error) {
	all, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	present := make([]string, len(all))
	for i, iface := range all {
		present[i] = iface.Name
	}
	for _, name := range names {
		i := slices.Index(present, name)
		if i < 0 {
			return nil, setting.Errorf(key, "this machine has no interface %q; it has %s", name, strings.Join(present, ", "))
		}
		found = append(found, all[i])
		if !slices.Contains(indexes(d.used), all[i].Index) {
			d.used = append(d.used, all[i])
		}
	}
	return found, nil
}

// routedInterfaces is for those that RSVP is to be spoken on.
func (d *daemon) routedInterfaces(key string, names []string) ([]net.Interface, error) {
	found, err := d.interfaces(key, names)
	for _, iface := range found {
		if err := doctor.Port(iface); err != nil {
			return nil, setting.Errorf(key, "%v", err)
		}
	}
	return found, err
}

func indexes(interfaces []net.Interface) (all []int) {
	for _, iface := range interfaces {
		all = append(all, iface.Index)
	}
	return all
}

// placeOf names a link by its interface's address: the first of IPv4, or else of IPv6, link-local last.
func placeOf(iface net.Interface) gauge.Place {
	var best netip.Addr
	addrs, _ := iface.Addrs() // a link with none is still told apart
	for _, a := range addrs {
		prefix, _ := netip.ParsePrefix(a.String())
		if addr := prefix.Addr(); !best.IsValid() || addr.IsGlobalUnicast() && (!best.IsGlobalUnicast() || addr.Is4() && best.Is6()) {
			best = addr
		}
	}
	return gauge.PlaceOf(best, iface.Index)
}
