package engine

import (
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// Refresh reduction (RFC 2961): a change is sent until it is acknowledged, and
// from then on refreshed by its number alone.

const (
	// A change goes out after 0, 0.5 and 1.5 s (§6.2).
	firstRetry = 500 * time.Millisecond
	maxTries   = 3
	ackDelay   = 20 * time.Millisecond
	// So many fit into a message that any IPv6 path carries.
	maxAcks, maxSummary = 90, 280
)

// outgoing is a message that this node keeps sending. Its timer's task is a resender.
type outgoing struct {
	refresh timer
	number  uint32 // 0 while it has none
	tries   uint8
	acked   bool
}

func (o *outgoing) retransmitting() bool { return o.tries > 0 && o.tries < maxTries }

type resender interface {
	resend(e *Engine, now time.Duration)
}

// incoming is a message that a neighbour keeps sending.
type incoming struct {
	expiry   timer
	id       rsvp.ID // zero if it had none
	lifetime time.Duration
}

// A refresher is the state that one message has made.
type refresher interface {
	renew(e *Engine, now time.Duration)
}

func (in *incoming) renew(e *Engine, now time.Duration) { e.timers.Set(&in.expiry, now+in.lifetime) }

// several is the state of a Resv with more than one fixed filter.
type several []*incoming

func (s several) renew(e *Engine, now time.Duration) {
	for _, in := range s {
		in.renew(e, now)
	}
}

func (e *Engine) reduces(n *neighbour) bool {
	return n != nil && n.reduces && !n.refuses && !e.config.NoReduction
}

// noteNeighbour notes who a message is from, and takes its acknowledgements.
func (e *Engine) noteNeighbour(now time.Duration, m *message) {
	n := e.neighbourAt(now, m.Neighbour())
	m.from = hop{n, m.hop.LIH}
	if m.Message.Type != rsvp.ResvConf { // which may have come a long way
		n.reduces, n.adjacent = m.Message.Flags&rsvp.ReducesRefresh != 0, m.TTL == m.Message.SendTTL
		n.heard = now
	}
	if m.rejected() {
		return
	}
	if m.ackDesired {
		e.acknowledge(now, n, rsvp.MessageAck{ID: m.id})
	}
	for i := 0; m.has(rsvp.ClassMessageAck) && i < len(m.Message.Objects); i++ {
		if ack, ok := m.Message.Objects[i].(rsvp.MessageAck); ok {
			e.onAck(now, m, ack)
		}
	}
}

func (e *Engine) acknowledge(now time.Duration, n *neighbour, ack rsvp.MessageAck) {
	e.flushBy(n, now+ackDelay)
	n.acks = append(n.acks, ack)
	if len(n.acks) == maxAcks {
		e.sendAcks(now, n)
	}
}

func (e *Engine) sendAcks(now time.Duration, n *neighbour) {
	e.send(now, e.envelopeTo(rsvp.Ack, n.address), n.acks)
	n.acks = nil
}

func (e *Engine) onAck(now time.Duration, m *message, ack rsvp.MessageAck) {
	o := e.sent[ack.Number]
	switch {
	case o == nil:
	case m.Untrusted && o.addressee() != m.from.address:
		e.counters.Unmatched++
	case ack.Negative: // whatever its epoch, which the KOM engine gets wrong
		if owner, ok := o.refresh.Value.(resender); ok && o.acked {
			o.acked, o.tries = false, 0
			owner.resend(e, now)
		}
	case ack.Epoch != e.lastID.Epoch || o.acked:
	default:
		switch owner := o.refresh.Value.(type) {
		case *notice:
			e.forgetOutgoing(o)
			return
		case *pathRefresh:
			e.setNext(now, owner.way, m.from.neighbour)
		}
		o.acked = true
		e.stopRetransmitting(now, o)
	}
}

// addressee returns the neighbour that a numbered message is for.
func (o *outgoing) addressee() netip.Addr {
	switch owner := o.refresh.Value.(type) {
	case *pathRefresh:
		return hop{neighbour: owner.way.next}.addr()
	case *resvRefresh:
		return owner.prevHop.addr()
	case *notice:
		return owner.neighbour
	}
	return netip.Addr{}
}

// stopRetransmitting ends the rapid retransmissions.
func (e *Engine) stopRetransmitting(now time.Duration, o *outgoing) {
	o.tries = maxTries
	e.scheduleRefresh(now, &o.refresh)
}

// change makes the next message of o a trigger, with a number of its own.
func (e *Engine) change(o *outgoing) {
	delete(e.sent, o.number)
	o.number, o.tries, o.acked = 0, 0, false
}

func (e *Engine) forgetOutgoing(o *outgoing) {
	e.change(o)
	e.timers.Stop(&o.refresh)
}

// identify returns the objects that a message to n begins with, which last until
// the next call, and sets the timer. A neighbour that is not known yet gets no MESSAGE_ID,
// which it might reject; but early refreshes do no harm.
func (e *Engine) identify(now time.Duration, o *outgoing, n *neighbour) []rsvp.Object {
	objects, eager := e.objects[:0], n == nil && !e.config.NoReduction
	if e.reduces(n) {
		if o.number == 0 {
			e.lastID.Number = max(e.lastID.Number+1, 1)
			o.number, e.sent[e.lastID.Number] = e.lastID.Number, o
		}
		objects, eager = append(objects, rsvp.MessageID{ID: rsvp.ID{Epoch: e.lastID.Epoch, Number: o.number}, AckDesired: !o.acked}), true
	}
	if o.retransmitting() {
		e.counters.Retransmitted++
	}
	if retry := firstRetry << o.tries; eager && o.tries < maxTries-1 && retry < e.config.Refresh {
		o.tries++
		e.timers.Set(&o.refresh, now+retry)
	} else {
		e.stopRetransmitting(now, o)
	}
	return objects
}

// summarise refreshes o by its number, and reports whether it could.
func (e *Engine) summarise(now time.Duration, o *outgoing, n *neighbour) bool {
	// A silent neighbour may have been replaced by one that drops summaries unread.
	if o.acked && now-n.heard > 3*e.config.Refresh {
		o.acked = false
	}
	if !o.acked || !e.reduces(n) {
		return false
	}
	e.scheduleRefresh(now, &o.refresh)
	e.flushBy(n, now+e.config.Refresh/30)
	n.summary = append(n.summary, o.number)
	if len(n.summary) == maxSummary {
		e.sendSummary(now, n)
	}
	return true
}

func (e *Engine) sendSummary(now time.Duration, n *neighbour) {
	e.send(now, e.envelopeTo(rsvp.Srefresh, n.address), []rsvp.Object{rsvp.MessageList{Epoch: e.lastID.Epoch, Numbers: n.summary}})
	n.summary = nil
}

func (e *Engine) onSrefresh(now time.Duration, m *message) {
	for _, o := range m.Message.Objects {
		list, _ := o.(rsvp.MessageList)
		for _, number := range list.Numbers {
			id := rsvp.ID{Epoch: list.Epoch, Number: number}
			if state := m.from.made[id]; state != nil {
				state.renew(e, now)
			} else {
				e.acknowledge(now, m.from.neighbour, rsvp.MessageAck{ID: id, Negative: true})
			}
		}
	}
}

// overtaken reports whether the state, which came from the hop, is newer than m (§4.5).
func (e *Engine) overtaken(m *message, in *incoming, from hop) bool {
	old := m.identified() && from.neighbour == m.from.neighbour && m.id.Before(in.id)
	if old {
		e.counters.OutOfOrder++
	}
	return old
}

// accept records that m has made or refreshed some state, which came from the hop until now.
func (e *Engine) accept(now time.Duration, m *message, in *incoming, from *hop) {
	if in.id != m.id || from.neighbour != m.from.neighbour {
		from.unindex(in)
	}
	e.setHop(now, from, m.from)
	in.id, in.lifetime = m.id, Lifetime(m.refresh)
	in.renew(e, now)
}

// unindex has the next summary of this state refused, so that the whole message comes again.
func (h hop) unindex(in *incoming) {
	if h.neighbour != nil {
		delete(h.made, in.id)
	}
}

// index lets a summary refresh what m has made.
func (m *message) index(state refresher) {
	if m.identified() {
		m.from.made[m.id] = state
	}
}

func (e *Engine) forgetIncoming(in *incoming, from hop) {
	from.unindex(in)
	e.timers.Stop(&in.expiry)
}

// notice is a tear or an error that has not been acknowledged yet.
type notice struct {
	outgoing
	to        envelope
	neighbour netip.Addr
	objects   []rsvp.Object
}

// notify sends a message that leaves no state here. n may be nil.
func (e *Engine) notify(now time.Duration, n *neighbour, to envelope, objects []rsvp.Object) {
	if !e.reduces(n) {
		e.send(now, to, objects)
		return
	}
	t := &notice{to: to, neighbour: n.address}
	t.refresh.Value = t
	t.objects = slices.Concat(e.identify(now, &t.outgoing, n), objects)
	e.send(now, to, slices.Clone(t.objects))
}

func (t *notice) run(e *Engine, now time.Duration) {
	if t.tries < maxTries {
		e.counters.Retransmitted++
		e.send(now, t.to, slices.Clone(t.objects))
	}
	t.tries++
	if t.tries < maxTries {
		e.timers.Set(&t.refresh, now+firstRetry<<(t.tries-1))
	} else {
		e.forgetOutgoing(&t.outgoing)
	}
}

// aboutIDs reports whether an error is about MESSAGE_ID, which is a matter between
// two neighbours. Passed on, it would turn refresh reduction off between two others.
func (m *message) aboutIDs() bool {
	fault := m.errorSpec.Fault
	return fault.Code == rsvp.CodeUnknownClass && rsvp.Class(fault.Value>>8) == rsvp.ClassMessageID
}

// rejectsIDs reports whether an error says that its sender does not know
// MESSAGE_ID, though it was sent one. The message must go again without (§4.8).
func (e *Engine) rejectsIDs(m *message, o *outgoing) bool {
	if !m.aboutIDs() || o.number == 0 {
		return false
	}
	m.from.refuses = true
	e.change(o)
	return true
}
