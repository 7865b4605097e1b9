package traffic

import (
	"errors"

	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

var errNoPort = errors.New("the host has run out of ports; spread the flows over more hosts")

// ports hands out source ports in turn, downwards from the top, where captures
// are not mistaken for other protocols. Going round keeps a new flow from
// meeting the state of an old one whose teardown was lost.
type ports struct {
	inUse [1 << 16]bool
	last  uint16
}

func (p *ports) take() (uint16, error) {
	const lowest = 10_000
	for range len(p.inUse) {
		p.last--
		if p.last >= lowest && !p.inUse[p.last] && !scenario.IsClassPort(p.last) {
			p.inUse[p.last] = true
			return p.last, nil
		}
	}
	return 0, errNoPort
}

func (p *ports) release(port uint16) { p.inUse[port] = false }
