// Package datapath defines what a daemon needs from the code that handles data
// packets, and holds the packet loop that the user-space data paths share.
package datapath

import (
	"context"
	"log/slog"
	"net"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/fifo"
	"github.com/loadgate/loadgate/lcg"
)

// Plan says what a data path is to do.
type Plan struct {
	// Core lists a gateway's core interfaces, and Control is its configuration.
	// An internal node has neither.
	Core    []net.Interface
	Control lcg.Config
	Links   []Link
	// DSCP, if set, is the only class that markers take as reserved.
	DSCP *uint8
	Log  *slog.Logger
}

// Link is an interface to limit and mark on.
type Link struct {
	Interface net.Interface
	aqm.Link
	Marker aqm.Marker
}

// Path is a data path that has been installed.
type Path interface {
	// Run handles packets until ctx ends.
	Run(ctx context.Context) error
	// Gateway is for one goroutine at a time. That may be while Run runs, as may
	// any call of Queue and Lost.
	Gateway() lcg.Datapath
	// Queue returns the counters of the Plan's link i.
	Queue(i int, resetPeak bool) fifo.Counters
	// Lost counts the packets dropped because the data path did not keep up.
	Lost() uint64
	// Close removes all that was installed.
	Close() error
}
