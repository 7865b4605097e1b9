// Package aqm holds the queue management schemes that an internal node runs on
// a link, and two interfaces for adding one.
//
// A Marker only advises on arrivals, and the FIFO belongs to its caller. A
// Discipline keeps the packets, and so can act as they leave and choose their order.
package aqm

import (
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/units"
)

// Marker is a scheme at work on one link. Its settings are its exported fields
// with a `toml` tag, which are filled from the link's aqm table before Init.
//
// A Marker reads no clock and draws only from the generator that it is given,
// so that it behaves alike on real packets and in the simulator. Its methods
// are never called concurrently.
type Marker interface {
	// Init checks the settings and prepares for the first packet.
	Init(Link) error
	// Arrive judges a packet that has reached the queue q. It sees every
	// packet, also one that will not fit. Time never runs backwards.
	Arrive(now time.Duration, p Packet, q Queue, rng *rand.Rand) Verdict
}

// Link is what a marker may know of its link.
type Link struct {
	Rate   units.Rate
	Buffer units.Size
}

// Packet is what a marker may know of a packet: nothing about its flow.
type Packet struct {
	Size units.Size
	ECN  ecn.Codepoint
}

// Queue is what an arriving packet finds waiting. The packet being transmitted
// is not counted.
type Queue struct {
	Packets int
	Bytes   units.Size
	// Idle is how long the link has had nothing to send.
	Idle time.Duration
}

// Action is what to do with a packet.
type Action uint8

// The actions.
const (
	Pass Action = iota
	Mark        // set CE; a packet that is not ECN-capable is dropped instead
	Drop
	Warn // turn ECT(0) into ECT(1), which to PCN is a threshold mark; other packets pass
)

// Verdict is a marker's answer. The zero value passes the packet.
type Verdict struct {
	Action Action
	// Reason names the counter for a mark or drop, such as "early". A marker
	// should have a small, fixed set of them.
	Reason string
}
