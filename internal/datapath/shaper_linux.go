package datapath

import (
	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
)

// NewShaper gives the link's interface a rate limit, unless it is to have none.
func (l Link) NewShaper(limit aqm.Link) (*netdev.Shaper, error) {
	if l.Unshaped {
		return netdev.NoShaper(l.Interface)
	}
	return netdev.NewShaper(l.Interface, limit, l.Replace)
}
