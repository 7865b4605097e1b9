package engine_test

import (
	"slices"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

func reducing(t testing.TB) *network { return newNetworkOf(t, func(int, *engine.Config) {}) }

// lose drops the next messages of a type at a node.
func (n *network) lose(at int, kind rsvp.Type, count int) {
	n.Tamper = func(i int, p *engine.Packet) bool {
		if i != at || p.Message.Type != kind {
			return true
		}
		count--
		return count < 0
	}
}

func TestALostMessageCostsHalfASecond(t *testing.T) {
	for _, at := range []int{first, second} {
		n := reducing(t)
		n.lose(at, rsvp.Path, 1) // the very first, to a neighbour that is not known yet
		if err := n.nodes[sender].Announce(0, flow, rsvptest.Bucket(voice)); err != nil {
			t.Fatal(err)
		}
		n.Run(510 * time.Millisecond)
		n.lose(at, rsvp.Resv, 1)
		if err := n.nodes[receiver].Reserve(n.Now, flow, rsvptest.Bucket(voice), true); err != nil {
			t.Fatal(err)
		}
		n.Run(510 * time.Millisecond)
		n.wantReserved(voice, voice, voice)
		if got := n.nodes[receiver].heard(engine.Confirmed); len(got) != 1 {
			t.Errorf("confirmed %d times", len(got))
		}
		n.lose(at, rsvp.PathTear, 1)
		n.nodes[sender].Withdraw(n.Now, flow)
		n.Run(510 * time.Millisecond)
		n.wantNoState(sender, first, second, receiver)
	}
}

func TestThreeTriesAndThenRefreshes(t *testing.T) {
	n := reducing(t)
	n.announce(voice)
	n.lose(second, rsvp.Resv, 100)
	start := n.Now
	n.reserve(voice)
	n.Run(15 * time.Second)
	var times []time.Duration
	for _, s := range n.SentBy(receiver, rsvp.Resv) {
		times = append(times, s.At-start)
	}
	if !slices.Equal(times, []time.Duration{0, 500 * time.Millisecond, 1500 * time.Millisecond}) {
		t.Errorf("sent after %v", times)
	}
	n.Tamper = nil
	n.Run(32 * time.Second)
	n.wantReserved(voice, voice, voice)
}

func TestSummariesKeepTheState(t *testing.T) {
	n := reducing(t)
	n.announce(voice)
	n.reserve(voice)
	n.Run(time.Minute)
	n.Sent = nil
	n.Run(time.Hour)
	n.wantReserved(voice, voice, voice)
	for _, s := range n.Sent {
		// Beyond a router that does not speak RSVP, the next hop might change.
		if s.Message.Type != rsvp.Srefresh && (s.Message.Type != rsvp.Path || s.From != first) {
			t.Fatalf("node %d sent a whole %v", s.From, s.Message.Type)
		}
	}
	n.start(second, 0) // it refuses the summaries, and so gets the messages again
	n.Run(91 * time.Second)
	n.wantReserved(voice, voice, voice)
}

func TestARefusedRequestIsStillTriedAgain(t *testing.T) {
	n := reducing(t)
	n.announce(4 * voice)
	n.reserve(voice)
	n.nodes[first].answer = rsvp.ErrBandwidth
	n.reserve(2 * voice)
	n.nodes[first].answer = nil
	n.Run(47 * time.Second)
	n.wantReserved(2*voice, 2*voice, 2*voice)
}

func TestAnOvertakenMessageIsDropped(t *testing.T) {
	n := reducing(t)
	n.announce(4 * voice)
	n.reserve(voice)
	n.reserve(2 * voice)
	n.replay(second, rsvp.Resv, rsvp.Resv)
	n.wantReserved(2*voice, 2*voice, 2*voice)
	if got := n.nodes[first].Counters().OutOfOrder; got != 1 {
		t.Errorf("%d counted", got)
	}
	if old, wrapped := (rsvp.ID{Epoch: 1, Number: 1<<32 - 1}), (rsvp.ID{Epoch: 1, Number: 1}); !old.Before(wrapped) || wrapped.Before(old) {
		t.Error("numbers do not wrap around")
	}
}

func TestANeighbourThatDoesNotOfferIt(t *testing.T) {
	for _, pretends := range []bool{false, true} {
		n := newNetworkOf(t, func(i int, c *engine.Config) { c.NoReduction = i == second })
		n.Tamper = func(_ int, p *engine.Packet) bool {
			if pretends {
				p.Message.Flags = rsvp.ReducesRefresh
			}
			return true
		}
		n.announce(voice)
		n.reserve(voice)
		n.wantReserved(voice, voice, voice)
		n.Run(time.Hour)
		n.wantReserved(voice, voice, voice)
		// One that rejects a MESSAGE_ID is sent the message again without (RFC 2961 §4.8).
		rejections := len(n.SentBy(second, rsvp.PathErr)) + len(n.SentBy(second, rsvp.ResvErr))
		if want := map[bool]int{true: 2}[pretends]; rejections != want || len(n.nodes[sender].heard(engine.PathFailed))+len(n.nodes[receiver].heard(engine.ResvFailed)) > 0 {
			t.Errorf("%d rejections, want %d; the ends heard %v and %v", rejections, want, n.nodes[sender].events, n.nodes[receiver].events)
		}
	}
}

func TestBundle(t *testing.T) {
	n := reducing(t)
	n.lose(first, rsvp.Path, 100)
	n.announce(voice)
	n.do(n.nodes[sender].Announce(n.Now, other, rsvptest.Bucket(voice)))
	bundle := &rsvp.Message{Type: rsvp.Bundle, SendTTL: 64}
	for _, s := range n.SentBy(sender, rsvp.Path) {
		bundle.Parts = append(bundle.Parts, s.Message)
	}
	n.Inject(sender, engine.Packet{Src: flow.Src.Addr(), Dst: rsvptest.Addr(first), TTL: 64, Message: bundle})
	n.Run(time.Second)
	if got := n.nodes[receiver].heard(engine.PathChanged); len(got) != 2 {
		t.Errorf("the receiver heard %v", got)
	}
}

// Our own Resv has one fixed filter, but another implementation's may have several under one number.
func TestASummaryRefreshesEveryFilterOfItsResv(t *testing.T) {
	n := reducing(t)
	n.announce(voice)
	n.do(n.nodes[sender].Announce(n.Now, other, rsvptest.Bucket(voice)))
	n.Nodes[receiver] = nil
	id := rsvp.ID{Epoch: 7, Number: 1}
	summarise := func() {
		for range 20 {
			n.Inject(receiver, engine.Packet{Src: rsvptest.Addr(receiver), Dst: rsvptest.Addr(second), TTL: 64, Message: &rsvp.Message{
				Type: rsvp.Srefresh, SendTTL: 64, Objects: []rsvp.Object{rsvp.MessageList{Epoch: id.Epoch, Numbers: []uint32{id.Number}}},
			}})
			n.Run(engine.DefaultRefresh)
		}
	}
	n.asReceiver(rsvp.Resv, rsvp.MessageID{ID: id}, rsvp.FixedFilter, voiceFlowspec, rsvp.FilterSpec{Src: flow.Src}, rsvp.FilterSpec{Src: other.Src})
	summarise()
	if got := n.nodes[sender].reserved; len(got) != 2 {
		t.Fatalf("reserved %v", got)
	}
	// The summary is refused once a part of its state has gone, so that the whole Resv comes again.
	n.nodes[sender].Withdraw(n.Now, other)
	n.Run(time.Second)
	n.Sent = nil
	summarise()
	if !has(n.lastSent(second, rsvp.Ack), rsvp.MessageAck{ID: id, Negative: true}) {
		t.Errorf("the last answer is %v", n.lastSent(second, rsvp.Ack))
	}
}
