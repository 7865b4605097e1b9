package transport

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/transport/integrity"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// authentic takes out of a Bundle that is not signed itself the parts that are not either (RFC 2961 §3.4).
func (c *Conn) authentic(now time.Duration, d *datagram) bool {
	m := d.Message
	if m.Type != rsvp.Bundle || len(m.Objects) > 0 {
		return c.check(now, d)
	}
	rest := d.Raw[8:]
	m.Parts = slices.DeleteFunc(m.Parts, func(part *rsvp.Message) bool {
		single, size := *d, binary.BigEndian.Uint16(rest[6:])
		single.Message, single.Raw, rest = part, rest[:size], rest[size:]
		return !c.check(now, &single)
	})
	return len(m.Parts) > 0
}

func (c *Conn) check(now time.Duration, d *datagram) bool {
	from := d.Neighbour()
	// A host with a key could otherwise use up the sequence numbers of a hop on another side, or
	// have it challenged. The trust boundary refuses such a message in any case.
	if route, _ := c.Route(from); c.options.Transit && route.Interface != d.Interface && !slices.Contains(c.options.Trusted, d.Interface) && c.keyring.Guards(c.routes.name(d.Interface)) {
		return c.drop(&c.counters.WrongKey, "wrong_key", d)
	}
	answer, err := c.keyring.Check(time.Now(), c.routes.name(d.Interface), from, d.Raw, d.Message)
	switch {
	case errors.Is(err, integrity.ErrUnsigned):
		c.drop(&c.counters.Unsigned, "unsigned", d)
	case errors.Is(err, integrity.ErrWrongKey):
		c.drop(&c.counters.WrongKey, "wrong_key", d)
	case errors.Is(err, integrity.ErrReplayed):
		c.drop(&c.counters.Replayed, "replayed", d)
	case err != nil:
		c.counters.Handshake++
	}
	if answer == nil {
		return err == nil
	}
	if route, ok := c.Route(from); ok {
		if answer.Type == rsvp.IntegrityChallenge && d.udpFrom.IsValid() && c.options.Transit {
			c.udp.note(now, d.udpFrom)
		}
		// A response comes from the address that was challenged, or it would count for another.
		answer.SendTTL = engine.InitialTTL
		if answer.Type == rsvp.IntegrityResponse && d.Dst.IsValid() {
			route.Source = d.Dst
		}
		c.Send(now, engine.Packet{Src: route.Source, Dst: from, TTL: answer.SendTTL, Interface: route.Interface, Message: answer})
		if answer.Type == rsvp.IntegrityResponse {
			c.sendAgain(now, route.Interface)
		}
	}
	return false
}

// A neighbour drops the messages that make it send a challenge (RFC 2747 §4.3). So
// the last few that were signed are kept, to follow the response.

const (
	maxRecent, recentFor = 64, time.Second
	// Anybody can send a challenge, so each message follows only a few.
	maxResends = 2
)

type signed struct {
	engine.Packet
	at      time.Duration
	resends int
}

func (c *Conn) remember(now time.Duration, p *engine.Packet) {
	switch m := *p.Message; m.Type {
	case rsvp.Load, rsvp.IntegrityChallenge, rsvp.IntegrityResponse:
	default:
		kept := signed{Packet: *p, at: now}
		m.Objects = slices.Clone(m.Objects)
		kept.Message = &m
		c.recent = append(c.recent[max(len(c.recent)+1-maxRecent, 0):], kept)
	}
}

func (c *Conn) sendAgain(now time.Duration, iface int) {
	recent := slices.Clone(c.recent)
	for i, s := range recent {
		if s.Interface == iface && now-s.at < recentFor && s.resends < maxResends {
			recent[i].resends++
			c.Send(now, s.Packet)
		}
	}
	c.recent = recent
}
