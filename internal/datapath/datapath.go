// Package datapath defines what a daemon needs from the code that handles data
// packets, and holds the packet loop that the user-space data paths share.
package datapath

import (
	"context"
	"log/slog"
	"net"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// Plan says what a data path is to do.
type Plan struct {
	// Edge and Core list a gateway's interfaces, and Control is its configuration.
	// An internal node has none of them.
	Edge, Core []net.Interface
	Control    lcg.Config
	// Inherited, if set, is installed before the first packet.
	Inherited *lcg.Legacy
	Links     []Link
	// DSCP, if set, is the only class that markers take as reserved.
	DSCP *uint8
	// Marks, if set, is told of the watched flows' packets with CE, as far as it has room.
	Marks chan<- Mark
	// Gauges, if set, is given those that come from the core, as far as it has room.
	Gauges chan<- lcg.GaugePacket
	Log    *slog.Logger
}

// Mark is news of one packet.
type Mark struct {
	Flow rsvp.Flow
	Size units.Size
}

// EdgeCounters tell of the unusual packets on their way into the domain.
type EdgeCounters struct {
	// DroppedCE packets had been marked before they came.
	DroppedCE uint64 `json:"dropped_ce"`
	Fragments uint64 `json:"fragments"`
}

// Link is an interface to limit and mark on.
type Link struct {
	Interface net.Interface
	aqm.Link
	Marker aqm.Marker
	// Unshaped leaves its qdisc alone. Each packet then counts for Overhead more, which its wire carries.
	Unshaped bool
	Overhead units.Size
	// Stock is the words of the kernel's qdisc that stands behind the Marker, if one does.
	Stock []string
	// Place is what the link calls itself in gauges.
	Place gauge.Place
	// Replace allows the removal of somebody else's qdisc.
	Replace bool
}

// Queues are the links of a data path that has been installed. Queue, Lost and
// Repair may be called at any time.
type Queues interface {
	// Run does the data path's work until ctx ends.
	Run(ctx context.Context) error
	// Queue returns the counters of link i. It may wait for the kernel, but reads the bytes carried last.
	Queue(i int, resetPeak bool) fifo.Counters
	// Lost counts the packets dropped because the data path did not keep up.
	Lost() uint64
	// Repair puts back what somebody has removed from the kernel, and names it.
	Repair() (restored []string, err error)
	// Close removes all that was installed.
	Close() error
}

// Path is a data path that has carried out a Plan.
type Path interface {
	Queues
	// Gateway is for one goroutine at a time, also while Run runs.
	Gateway() lcg.Datapath
	// Edge returns the counts of a gateway's packets into the domain.
	Edge() EdgeCounters
	// Relink gives link i another rate, buffer and marker. Its counters go on.
	Relink(i int, link Link) error
}
