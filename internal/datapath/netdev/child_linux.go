package netdev

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/datapath/stock"
	"github.com/loadgate/loadgate/units"
)

// Child is the queue under a rate limit. The zero value is a FIFO.
type Child struct {
	// Priority lets the packets go first whose own priority is FirstClass.
	Priority bool
	// Stock is the words of one of the kernel's qdiscs.
	Stock []string
}

// A packet's priority is one of these under a Child with Priority.
const (
	FirstClass  = htbHandle | signallingClass
	SecondClass = htbHandle | bestEffortClass
)

const stockHandle = ownHandle + 2<<16

func (c Child) handle() uint32 {
	switch {
	case c.Priority:
		return htbHandle
	case c.Stock != nil:
		return stockHandle
	}
	return 0
}

// Adopt gives the rate limit its queue. The packets that wait in another kind are lost.
func (s *Shaper) Adopt(c Child) error {
	before := s.child
	s.child = c
	if before.handle() != 0 && (before.Priority != c.Priority || !slices.Equal(before.Stock, c.Stock)) {
		s.earlierDrops = s.drops
		return s.install()
	}
	return s.installChild()
}

func (s *Shaper) installChild() (err error) {
	switch s.child.handle() {
	case 0:
		return nil
	case stockHandle:
		return StockPlace(s.iface).Install(s.child.Stock)
	}
	if !s.HasHTB() {
		err = s.addHTB()
	}
	for priority, class := range []uint16{signallingClass, bestEffortClass} {
		err = errors.Join(err, s.setClass(class, uint32(priority), 2*s.link.Rate, 2*s.Burst, s.backstop()))
	}
	if err != nil {
		return fmt.Errorf("install HTB on %s, for priority: %w", s.iface.Name, err)
	}
	return nil
}

func (s *Shaper) addHTB() error {
	const version, rateToQuantum = 3, 10
	return s.add(unix.RTM_NEWQDISC, tcmsg{handle: htbHandle, parent: ownHandle | 1}, "htb", func(options *netlink.AttributeEncoder) {
		options.Bytes(htbInit, words(version, rateToQuantum, bestEffortClass, 0, 0))
	})
}

// backstop is the kernel's limit on a queue. The data path enforces the buffer, and counts those drops.
func (s *Shaper) backstop() units.Size { return 2*s.link.Buffer + s.Burst + 128*units.KB }

func (s *Shaper) lacksChild() bool {
	if s.child.handle() == 0 {
		return false
	}
	child, _ := s.qdiscAt(ownHandle | 1)
	return child.handle != s.child.handle()
}

// StockPlace returns where an interface's stock qdisc stands.
func StockPlace(iface net.Interface) stock.Place {
	return stock.Place{Device: iface.Name, Parent: fmt.Sprintf("%x:1", ownHandle>>16), Handle: fmt.Sprintf("%x:", stockHandle>>16)}
}

// Watcher reads the figures of a rate limit that somebody else owns. Its Drops are all that its queue has made.
type Watcher struct{ shaper *Shaper }

// NewWatcher returns one for an interface.
func NewWatcher(iface net.Interface) (Watcher, error) {
	s, err := openShaper(iface)
	return Watcher{s}, err
}

// Stats is not safe for concurrent use.
func (w Watcher) Stats() (ShaperStats, error) { return w.shaper.Stats() }

// Close leaves the qdisc alone.
func (w Watcher) Close() error { return w.shaper.conn.Close() }
