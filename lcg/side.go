package lcg

import (
	"encoding/binary"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// The settings and the news of a gateway's trust boundary. The manual's page on security describes them.
type (
	// Rules say whom a gateway believes, and what a host may use.
	Rules = trust.Rules
	// Budget is what one host may use.
	Budget = trust.Budget
	// Refusal is news of a message that the boundary has not let through.
	Refusal = trust.Refusal
)

// A host can address a message past its own gateway to another, where it arrives on a
// core interface. But that gateway lets no host's RSVP into the domain as ECT, so ECT
// shows that a message is a gateway's own. One that a gateway has to send as best
// effort bears a token instead, which has gone before it as ECT, and which no host sees.

const (
	tokenCType = 4
	// announceFor is how long after such a message the reports go on bringing the token.
	announceFor = 10 * time.Second
)

func (g *Gateway) tokenObject() rsvp.Object {
	body := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(nil, g.config.Enterprise), g.token)
	return rsvp.Opaque{Class: rsvp.ClassLoadReport, CType: tokenCType, Body: body}
}

// tokenIn returns 0 if the message has none.
func (g *Gateway) tokenIn(m *rsvp.Message) uint64 {
	for _, object := range m.Objects {
		if o, _ := object.(rsvp.Opaque); o.Class == rsvp.ClassLoadReport && o.CType == tokenCType && len(o.Body) == 12 {
			return binary.BigEndian.Uint64(o.Body[4:])
		}
	}
	return 0
}

// origin is where a message is from.
type origin uint8

const (
	aHost origin = iota
	theDomain
	anImpostor // it has a peer's address, and nothing to show for it
)

func (g *Gateway) originOf(p *engine.Packet) origin {
	switch {
	case !g.isCore(p.Interface):
		return aHost
	case p.ECN.Capable() && g.config.Controls(p.DSCP):
		return theDomain
	}
	// A gateway on its way would have taken it off, as this one has.
	if route, routed := g.network.Route(p.Dst); p.Message.Type.RouterAlert() && routed && !route.Local {
		return theDomain
	}
	from, token := aHost, g.tokenIn(p.Message)
	for _, claimed := range []*peer{g.peers[p.Src], g.peers[p.Neighbour()]} {
		switch {
		case claimed == nil || !claimed.proven:
		case token != 0 && token == claimed.token:
			return theDomain
		default:
			from = anImpostor
		}
	}
	return from
}

// vouch lets a peer tell that a message which goes as best effort is this gateway's.
func (g *Gateway) vouch(now time.Duration, packet *engine.Packet) {
	packet.ECN = ecn.NotECT
	p := g.peers[packet.Dst]
	if p == nil {
		return
	}
	for g.token == 0 {
		g.token = g.rand.Uint64()
	}
	announced := now < p.announceUntil
	p.announceUntil = now + announceFor
	if !announced {
		g.sendLoad(now, p)
	}
	packet.Message.Objects = insertBeforeStyle(packet.Message.Objects, g.tokenObject())
}
