package engine_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// asReceiver sends the second router a message that no engine has made.
func (n *network) asReceiver(kind rsvp.Type, objects ...rsvp.Object) {
	head := []rsvp.Object{flow.Session(), rsvp.Hop{Addr: rsvptest.Addr(receiver), LIH: rsvptest.Right}, rsvp.TimeValues{Refresh: engine.DefaultRefresh}}
	n.Inject(receiver, engine.Packet{Src: rsvptest.Addr(receiver), Dst: rsvptest.Addr(second), TTL: 64, Message: &rsvp.Message{Type: kind, SendTTL: 64, Objects: append(head, objects...)}})
	n.Run(time.Second)
}

func (n *network) lastSent(i int, kind rsvp.Type) *rsvp.Message {
	n.t.Helper()
	all := n.SentBy(i, kind)
	if len(all) == 0 {
		n.t.Fatalf("node %d has sent no %v", i, kind)
	}
	return all[len(all)-1].Message
}

func has(m *rsvp.Message, wanted rsvp.Object) bool {
	return slices.ContainsFunc(m.Objects, func(o rsvp.Object) bool { return reflect.DeepEqual(o, wanted) })
}

var voiceFlowspec = rsvp.Flowspec{Service: rsvp.ControlledLoad, TokenBucket: rsvptest.Bucket(voice)}

func TestExplicitSendersComeAndGoOneByOne(t *testing.T) {
	n := newNetwork(t)
	filter := func(port uint16) rsvp.Object { return rsvp.FilterSpec{Src: rsvptest.Flow(sender, receiver, port).Src} }
	want := func(ports ...uint16) {
		t.Helper()
		for _, i := range []int{sender, first, second} {
			var got []uint16
			for f := range n.nodes[i].reserved {
				got = append(got, f.Src.Port())
			}
			slices.Sort(got)
			if !slices.Equal(got, ports) {
				t.Errorf("at %v node %d has %v; want %v", n.Now, i, got, ports)
			}
		}
	}
	for port := range uint16(3) {
		n.do(n.nodes[sender].Announce(n.Now, rsvptest.Flow(sender, receiver, 1+port), rsvptest.Bucket(voice)))
	}
	n.asReceiver(rsvp.Resv, rsvp.SharedExplicit, voiceFlowspec, filter(1))
	firstEnds := n.Now + lifetime
	n.Run(time.Minute)
	n.asReceiver(rsvp.Resv, rsvp.SharedExplicit, voiceFlowspec, filter(2))
	n.asReceiver(rsvp.Resv, rsvp.SharedExplicit, voiceFlowspec, filter(3))
	want(1, 2, 3)
	n.asReceiver(rsvp.ResvTear, rsvp.SharedExplicit, filter(2))
	want(1, 3)
	n.Run(firstEnds - n.Now - 2*time.Second)
	want(1, 3)
	n.Run(2 * time.Second)
	want(3)
	n.Run(lifetime)
	want()
}

func TestAReceiverTearsDownTheSendersThatItNoLongerLists(t *testing.T) {
	n, other := newNetwork(t), rsvptest.Flow(sender, receiver, 2000)
	n.announce(voice)
	n.do(n.nodes[sender].Announce(n.Now, other, rsvptest.Bucket(voice)))
	for _, senders := range [][]netip.AddrPort{{flow.Src, other.Src}, {other.Src}} {
		n.do(n.nodes[receiver].ReserveShared(n.Now, flow.Session(), senders, rsvptest.Bucket(voice), false))
	}
	n.wantReserved(0, 0, 0)
	if tear := n.lastSent(receiver, rsvp.ResvTear); len(n.nodes[first].reserved) != 1 || has(tear, rsvp.FilterSpec{Src: other.Src}) {
		t.Errorf("%v after %v", n.nodes[first].reserved, tear)
	}
}

func TestGuaranteedServiceIsTakenAtItsRateIfAllowed(t *testing.T) {
	request := rsvp.Flowspec{Service: rsvp.Guaranteed, TokenBucket: rsvptest.Bucket(voice), Rspec: rsvp.Rspec{R: 15_000, Slack: 7}}
	for allowed, rate := range map[bool]units.Rate{false: 0, true: 120 * units.Kbit} {
		n := newNetworkOf(t, func(_ int, c *engine.Config) { c.NoReduction, c.Guaranteed = true, allowed })
		n.do(n.nodes[sender].Announce(n.Now, flow, rsvptest.Bucket(voice), append(rsvp.NewAdspec(), rsvp.Fragment{Service: rsvp.Guaranteed})))
		n.asReceiver(rsvp.Resv, rsvp.ResvConfirm{Receiver: flow.Dst.Addr()}, rsvp.FixedFilter, request, rsvp.FilterSpec{Src: flow.Src})
		n.wantReserved(rate, rate, rate)
		if adspec := n.nodes[receiver].heard(engine.PathChanged)[0].Adspec; !adspec[2].Break {
			t.Errorf("a delay bound is advertised: %+v", adspec)
		}
		if allowed && (!has(n.lastSent(first, rsvp.Resv), request) || !has(n.lastSent(second, rsvp.ResvConf), request)) {
			t.Errorf("the request has changed on its way: %+v", n.lastSent(first, rsvp.Resv))
		}
		if refused := n.nodes[second].Counters().Unsupported; (refused == 0) != allowed {
			t.Errorf("%d are counted as unsupported", refused)
		}
	}
}

func TestAReceiverAsksForNoMoreThanTheSmallestMTU(t *testing.T) {
	for _, narrow := range []int{sender, first, second} {
		n := newNetwork(t)
		n.Detour = func(at int, r *engine.Route) { r.MTU = map[bool]units.Size{true: 1400, false: 9000}[at == narrow] }
		n.do(n.nodes[sender].Announce(n.Now, flow, rsvptest.Bucket(voice), rsvp.NewAdspec()))
		n.reserve(voice)
		if told := n.nodes[sender].heard(engine.Reserved); len(told) != 1 || told[0].Bucket.MaxPacket != 1400 {
			t.Errorf("behind node %d: %+v", narrow, told)
		}
	}
}

func TestUnknownObjectsGoOnInTearsAndConfirmations(t *testing.T) {
	n := established(t)
	kept, stripped := rsvp.Opaque{Class: 200, CType: 1, Body: []byte("kept")}, rsvp.Opaque{Class: 130, CType: 1, Body: []byte("gone")}
	confirmation := *n.lastSent(sender, rsvp.ResvConf)
	confirmation.Objects = slices.Insert(confirmation.Objects, 3, rsvp.Object(kept), rsvp.Object(stripped))
	n.Inject(sender, engine.Packet{Src: flow.Src.Addr(), Dst: flow.Dst.Addr(), TTL: 64, Message: &confirmation})
	n.Run(time.Second)
	n.asReceiver(rsvp.ResvTear, kept, stripped, rsvp.FixedFilter, rsvp.FilterSpec{Src: flow.Src})
	for _, m := range []*rsvp.Message{n.lastSent(second, rsvp.ResvConf), n.lastSent(first, rsvp.ResvTear)} {
		if !has(m, kept) || has(m, stripped) {
			t.Errorf("%+v", m)
		}
	}
}

// withHint adds the compressibility hint of RFC 3006 to a Tspec or a flowspec.
func withHint(t *testing.T, o rsvp.Object) rsvp.Opaque {
	encoded, err := (&rsvp.Message{Objects: []rsvp.Object{o}}).MarshalBinary()
	if err != nil {
		t.Fatal(err)
	}
	body := binary.BigEndian.AppendUint32(append(bytes.Clone(encoded[12:]), 126, 0, 0, 2, 0, 0x61, 0, 0), 0x3f000000)
	body[3], body[7] = body[3]+3, body[7]+3
	return rsvp.Opaque{Class: o.Kind().Class, CType: o.Kind().CType, Body: body}
}

func TestParametersThatAreNotKnownDoNoHarm(t *testing.T) {
	n, tspec := newNetwork(t), withHint(t, rsvp.SenderTspec{TokenBucket: rsvptest.Bucket(voice)})
	n.Inject(sender, engine.Packet{Src: flow.Src.Addr(), Dst: flow.Dst.Addr(), TTL: 64, Message: &rsvp.Message{Type: rsvp.Path, SendTTL: 64, Objects: []rsvp.Object{
		flow.Session(), rsvp.Hop{Addr: flow.Src.Addr()}, rsvp.TimeValues{Refresh: time.Minute}, rsvp.SenderTemplate{Src: flow.Src}, tspec,
	}}})
	n.Run(time.Second)
	if path, heard := n.lastSent(second, rsvp.Path), n.nodes[receiver].heard(engine.PathChanged); !has(path, tspec) || len(path.Objects) != 5 || heard[0].Bucket.Rate() != voice {
		t.Errorf("%+v gives %+v", path, heard)
	}
	n.asReceiver(rsvp.Resv, rsvp.FixedFilter, withHint(t, voiceFlowspec), rsvp.FilterSpec{Src: flow.Src})
	n.wantReserved(0, voice, voice)
}

func TestEitherEndMayStartAnew(t *testing.T) {
	for _, noReduction := range []bool{false, true} {
		instance := uint8(0)
		n := newNetworkOf(t, func(_ int, c *engine.Config) {
			instance++
			c.NoReduction, c.Instance = noReduction, instance
		})
		n.announce(voice)
		n.reserve(voice)
		n.Run(5 * time.Second)
		n.start(sender, 0)
		n.announce(voice)
		if len(n.nodes[sender].heard(engine.Reserved)) != 1 {
			t.Error("a second after its start, a sender has no reservation")
		}
		n.start(receiver, 0)
		if err := n.nodes[receiver].Reserve(n.Now, flow, rsvptest.Bucket(voice), true); !errors.Is(err, engine.ErrNoSender) {
			t.Fatal(err)
		}
		before := len(n.SentBy(second, rsvp.Path))
		for range 5 {
			n.Inject(receiver, engine.Packet{Src: flow.Dst.Addr(), Dst: rsvptest.Addr(second), TTL: 1, Message: &rsvp.Message{Type: rsvp.Ack, SendTTL: 1, Objects: []rsvp.Object{flow.Session()}}})
		}
		n.Run(10 * time.Millisecond)
		if sent := len(n.SentBy(second, rsvp.Path)) - before; sent != 1 {
			t.Errorf("five hellos at once have brought %d Paths", sent)
		}
		n.reserve(voice)
		if len(n.nodes[receiver].heard(engine.Confirmed)) != 1 {
			t.Error("the new receiver has no confirmation")
		}
	}
}
