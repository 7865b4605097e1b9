package aqm

import (
	"math/rand/v2"
	"time"
)

func init() { Register("droptail", func(Link) Marker { return &DropTail{} }) }

// DropTail never marks. Packets are lost only when the buffer is full.
type DropTail struct{}

// Init implements Marker.
func (*DropTail) Init(Link) error { return nil }

// Arrive implements Marker.
func (*DropTail) Arrive(time.Duration, Packet, Queue, *rand.Rand) Verdict { return Verdict{} }
