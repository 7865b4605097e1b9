package daemon

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/daemon/doctor"
	"github.com/loadgate/loadgate/internal/gauge"
)

// awaitInterfaces gives a tunnel or a card time to come up at boot. It leaves it to the start to fail.
func awaitInterfaces(ctx context.Context, log *slog.Logger, names []string, patience time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for told := ""; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
		all, err := net.Interfaces()
		i := slices.IndexFunc(names, func(name string) bool { return !slices.Contains(namesOf(all), name) })
		if err != nil || i < 0 {
			return
		}
		if names[i] != told {
			told = names[i]
			log.Warn("this machine has no interface of that name; waiting for it", "interface", told, "wait", patience, "present", strings.Join(namesOf(all), ", "))
		}
	}
}

func namesOf(interfaces []net.Interface) (names []string) {
	for _, iface := range interfaces {
		names = append(names, iface.Name)
	}
	return names
}

// interfaces finds the interfaces that a key of the file names.
func (d *daemon) interfaces(key string, names []string) (found []net.Interface, err error) {
	all, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	present := namesOf(all)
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
		if port, found := doctor.Port(iface); found {
			return nil, setting.Errorf(key, "%v", port)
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
