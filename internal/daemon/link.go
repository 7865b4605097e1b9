package daemon

import (
	"cmp"
	"net"
	"slices"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/units"
)

// link is an interface that the daemon marks on, or schedules.
type link struct {
	datapath.Link
	scheme string
	// wired says that its rate is its interface's speed.
	wired bool
}

// ethernetOverhead is a frame's preamble, header and checksum, and the gap after it.
const ethernetOverhead = 8 + 14 + 4 + 12

func (d *daemon) newLink(iface net.Interface, c *config.Link) (l link, err error) {
	l.Interface, l.Place, l.Replace, l.Unshaped, l.wired = iface, placeOf(iface), d.common.ReplaceQdisc, c.Unshaped(), c.TakesWiresRate()
	if l.wired {
		speed := speedOf(iface.Name)
		if speed == 0 {
			return l, setting.Errorf("rate", "is missing, and %s does not tell its speed; connect it, or add, for example, rate = \"10Gbit\"", iface.Name)
		}
		c, err = c.At(speed)
		if err != nil {
			return l, err
		}
		if len(iface.HardwareAddr) == 6 {
			l.Overhead = ethernetOverhead
		}
	}
	l.Link.Link, l.scheme = c.Shape(), c.Scheme()
	l.Marker, err = c.NewMarker()
	return l, err
}

// rateOf returns 0 for an interface that is no link.
func (d *daemon) rateOf(iface net.Interface) units.Rate {
	for _, l := range d.links {
		if l.Interface.Index == iface.Index {
			return l.Rate
		}
	}
	return 0
}

// hasNewSpeed reports whether a wire has agreed on another speed than its link was made for.
func (d *daemon) hasNewSpeed(name string) bool {
	return slices.ContainsFunc(d.links, func(l link) bool {
		return l.wired && l.Interface.Name == name && cmp.Or(speedOf(name), l.Rate) != l.Rate
	})
}
