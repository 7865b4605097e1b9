package daemon

import (
	"net"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/internal/base/setting"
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
			inspect(all[i], d.log)
		}
	}
	return found, nil
}

func indexes(interfaces []net.Interface) (all []int) {
	for _, iface := range interfaces {
		all = append(all, iface.Index)
	}
	return all
}
