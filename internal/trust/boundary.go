// Package trust is the boundary in front of an RSVP engine. It decides what a message
// may do, by the side that it came from, the standing of its source, and what that
// source has used up. docs/security.md has the rules and their limits.
package trust

import (
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// Reason says why a message was refused, in a word that is fit for a label.
type Reason string

// The reasons.
const (
	WrongSide  Reason = "wrong_side"  // it speaks of addresses that lie behind another interface
	ForgedHop  Reason = "forged_hop"  // its RSVP_HOP is not its source
	NoStanding Reason = "no_standing" // it is about state that another holds
	NotAPeer   Reason = "not_a_peer"  // only a gateway may send it, and none has
	Unlisted   Reason = "unlisted"    // it would lead into the domain from an interface that is not listed
	BadSession Reason = "bad_session" // its ports do not suit its protocol, or it would reserve for RSVP
	TooLarge   Reason = "too_large"   // it has too much to store
	NotAllowed Reason = "not_allowed" // no policy matches its flow
	OverBudget Reason = "over_budget" // its sender holds its share of the state
	Translated Reason = "translated"  // NAT in the domain has changed its addresses, and so will its flow's
	admitted   Reason = ""
)

// Reasons lists them all.
var Reasons = []Reason{WrongSide, ForgedHop, NoStanding, NotAPeer, Unlisted, BadSession, TooLarge, NotAllowed, OverBudget, Translated}

// Refusal is news of one message.
type Refusal struct {
	Reason    Reason
	Type      rsvp.Type
	Source    netip.Addr
	Interface int
}

// Rules are what the owner of a node sets. The zero value checks sides and standing, with no budget and no policy.
type Rules struct {
	// Trusted lists the interfaces on which neighbours are believed, as those of the core are.
	Trusted []int
	// Budget may be changed between the calls of the node.
	Budget *Budget
	// Allows is the policy for Paths.
	Allows func(rsvp.Flow) bool
	// Refused hears of every refusal.
	Refused func(Refusal)
}

// State is what a Boundary asks of the engine behind it.
type State interface {
	PrevHop(rsvp.Flow) (hop netip.Addr, known bool)
	NextHops(rsvp.Session) []netip.Addr
	Senders(rsvp.Session) []netip.AddrPort
	RoutesTo(netip.Addr) []engine.Route
}

// Config sets up a Boundary.
type Config struct {
	Rules
	Network engine.Network
	State   State
	// Core lists a gateway's interfaces into the domain.
	Core []int
	// Host says that the node only sends and receives. It cannot know where its RSVP neighbours are.
	Host bool
	// MaxFlows and Refresh are the engine's.
	MaxFlows int
	Refresh  time.Duration
}

// Boundary guards one engine, and like it is not safe for concurrent use.
type Boundary struct {
	Config
	ledger
}

// New returns a boundary with no source on its books.
func New(c Config) *Boundary {
	return &Boundary{Config: c, ledger: ledger{accounts: map[netip.Addr]*account{}, heavy: map[rsvp.Flow]int{}}}
}

// Admit reports whether the engine may have a packet, and takes out of it what its
// source may not say. fromPeer is a gateway's word that it comes from the domain itself.
func (b *Boundary) Admit(now time.Duration, p *engine.Packet, fromPeer bool) bool {
	p.Untrusted = !fromPeer && !slices.Contains(b.Trusted, p.Interface)
	if p.Message.Type != rsvp.Bundle {
		return b.admit(now, p)
	}
	if reason := b.judgeReports(p); reason != admitted {
		return b.Refuse(p, reason)
	}
	p.Message.Parts = slices.DeleteFunc(p.Message.Parts, func(part *rsvp.Message) bool {
		single := *p
		single.Message = part
		return !b.admit(now, &single)
	})
	return true
}

// Hears reports whether a packet from an interface that the node does not serve is a local program's, or
// may be the answer to a Path that has left by it. Such a one is judged as if it came from an edge.
func (b *Boundary) Hears(p *engine.Packet) bool {
	if p.Src.IsLoopback() {
		return true
	}
	route, _ := b.Network.Route(p.Dst)
	return route.Local && slices.Contains([]rsvp.Type{rsvp.Resv, rsvp.ResvTear, rsvp.PathErr, rsvp.Ack, rsvp.Srefresh}, p.Message.Type)
}

// AdmitUnlisted reports whether a packet from an interface that the node does not serve may be relayed.
func (b *Boundary) AdmitUnlisted(p *engine.Packet) bool {
	p.Untrusted = true
	route, _ := p.Onward(b.Network)
	switch m := read(p.Message); {
	case !slices.Contains(b.Core, route.Interface):
		return true
	case m.spoken || m.kind == rsvp.Bundle: // the next gateway would take it for this one's
		return b.Refuse(p, Unlisted)
	default:
		reason := b.judgeReports(p)
		return reason == admitted || b.Refuse(p, reason)
	}
}

// Refuse tells of a refusal, and returns false.
func (b *Boundary) Refuse(p *engine.Packet, reason Reason) bool {
	if b.Refused != nil {
		b.Refused(Refusal{reason, p.Message.Type, p.Src, p.Interface})
	}
	return false
}

func (b *Boundary) admit(now time.Duration, p *engine.Packet) bool {
	m := read(p.Message)
	reason := b.judgeReports(p)
	if reason == admitted && m.spoken && p.Untrusted {
		reason = b.judgeSource(p, &m)
	}
	if reason == admitted && m.spoken && !b.Host {
		reason = b.judgeCost(now, p, &m)
	}
	return reason == admitted || b.Refuse(p, reason)
}

// judgeReports keeps what only gateways say to each other from being heard here, or relayed to another.
func (b *Boundary) judgeReports(p *engine.Packet) Reason {
	if p.Untrusted && len(b.Core) > 0 && (p.Message.Type == rsvp.Load || slices.ContainsFunc(p.Message.Objects, isReport) && !read(p.Message).spoken) {
		return NotAPeer
	}
	return admitted
}

func isReport(o rsvp.Object) bool { return o.Kind().Class == rsvp.ClassLoadReport }

// judgeCost applies to the core too, since the flows of its messages are some host's.
func (b *Boundary) judgeCost(now time.Duration, p *engine.Packet, m *message) Reason {
	stored := storedSize(p.Message.Objects)
	if p.Untrusted && stored > maxStored {
		b.answer(now, p, m, rsvp.ErrTableFull)
		return TooLarge
	}
	b.limitLifetime(p.Message)
	if m.kind != rsvp.Path {
		return admitted
	}
	flow := m.session.From(m.sender)
	_, known := b.State.PrevHop(flow)
	switch {
	case p.Untrusted && !known && sessionFault(m.session) != nil:
		b.answer(now, p, m, *sessionFault(m.session))
		return BadSession
	case !p.Untrusted && slices.Contains(b.Core, p.Interface) && (p.Src != flow.Src.Addr() || p.Dst != flow.Dst.Addr()):
		b.answer(now, p, m, rsvp.ErrTranslated)
		return Translated
	case !known && b.Allows != nil && !b.Allows(flow):
		b.answer(now, p, m, rsvp.ErrNotAllowed)
		return NotAllowed
	case !b.affords(flow, known, stored):
		b.answer(now, p, m, rsvp.ErrTableFull)
		return OverBudget
	}
	return admitted
}

// sessionFault refuses two kinds of session. One with a port of zero shuts out all others
// to its address, and the reverse (RFC 2205 §3.2). One for RSVP would let a host signal as ECT.
func sessionFault(s rsvp.Session) *rsvp.Fault {
	switch {
	case s.Protocol == iphdr.RSVP:
		return &rsvp.ErrNotAllowed
	case iphdr.HasPorts(s.Protocol) == (s.Dst.Port() == 0):
		return &rsvp.Fault{Code: rsvp.CodeDstPortConflict}
	}
	return nil
}

// answer tells the sender of a Path why it is refused. Other messages get no answer.
func (b *Boundary) answer(now time.Duration, p *engine.Packet, m *message, fault rsvp.Fault) {
	route, routed := b.Network.Route(m.hop)
	if m.kind != rsvp.Path || !routed {
		return
	}
	objects := []rsvp.Object{m.session, rsvp.ErrorSpec{Node: route.Source, Fault: fault}, rsvp.SenderTemplate{Src: m.sender}}
	if tspec, ok := rsvp.Find[rsvp.SenderTspec](p.Message); ok {
		objects = append(objects, tspec)
	}
	b.Network.Send(now, engine.Packet{
		Src: route.Source, Dst: m.hop, TTL: engine.InitialTTL, Interface: route.Interface,
		Message: &rsvp.Message{Type: rsvp.PathErr, SendTTL: engine.InitialTTL, Objects: objects},
	})
}
