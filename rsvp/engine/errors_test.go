package engine_test

import (
	"math"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// replay sends again the first message of a type from a node, with the objects
// in place of those of their class, or added, and forgets what was sent before.
func (n *network) replay(from int, t rsvp.Type, change rsvp.Type, objects ...rsvp.Object) {
	p := n.SentBy(from, t)[0].Packet
	m := *p.Message
	m.Type, m.Objects = change, slices.Clone(m.Objects)
	for _, o := range objects {
		if i := slices.IndexFunc(m.Objects, func(old rsvp.Object) bool { return old.Kind().Class == o.Kind().Class }); i >= 0 {
			m.Objects[i] = o
		} else {
			m.Objects = append(m.Objects, o)
		}
	}
	p.Message = &m
	n.Inject(from, p)
	n.Sent = nil
	n.Run(time.Second)
}

func (n *network) wantFault(from int, t rsvp.Type, want rsvp.Fault) {
	n.t.Helper()
	sent := n.SentBy(from, t)
	if len(sent) != 1 {
		n.t.Fatalf("node %d sent %d of %v; want 1", from, len(sent), t)
	}
	if got, _ := rsvp.Find[rsvp.ErrorSpec](sent[0].Message); got.Fault != want || got.Node != rsvptest.Addr(from) {
		n.t.Errorf("got %v; want %v", got, want)
	}
}

func TestBadResv(t *testing.T) {
	nan := rsvptest.Bucket(voice)
	nan.R = float32(math.NaN())
	for name, c := range map[string]struct {
		object rsvp.Object
		want   rsvp.Fault
	}{
		"no session":     {rsvp.Session{Dst: netip.AddrPortFrom(flow.Dst.Addr(), 9), Protocol: 17}, rsvp.Fault{Code: rsvp.CodeNoPath}},
		"no sender":      {rsvp.FilterSpec{Src: netip.AddrPortFrom(flow.Src.Addr(), 9)}, rsvp.Fault{Code: rsvp.CodeNoSender}},
		"wrong LIH":      {rsvp.Hop{Addr: rsvptest.Addr(second), LIH: 9}, rsvp.Fault{Code: rsvp.CodeNoSender}},
		"unknown style":  {rsvp.Style(0x1f), rsvp.Fault{Code: rsvp.CodeUnknownStyle}},
		"guaranteed":     {rsvp.Flowspec{Service: rsvp.Guaranteed, TokenBucket: rsvptest.Bucket(voice)}, rsvp.ErrServiceUnsupported},
		"NaN":            {rsvp.Flowspec{Service: rsvp.ControlledLoad, TokenBucket: nan}, rsvp.ErrBadFlowspec},
		"empty flowspec": {rsvp.Opaque{Class: rsvp.ClassFlowspec, CType: 2}, rsvp.ErrBadFlowspec},
		"unknown class":  {rsvp.Opaque{Class: 99, CType: 1}, rsvp.Fault{Code: rsvp.CodeUnknownClass, Value: 99<<8 | 1}},
		"unknown C-Type": {rsvp.Opaque{Class: rsvp.ClassScope, CType: 9}, rsvp.Fault{Code: rsvp.CodeUnknownCType, Value: 7<<8 | 9}},
	} {
		t.Run(name, func(t *testing.T) {
			n := established(t)
			n.replay(second, rsvp.Resv, rsvp.Resv, c.object)
			n.wantFault(first, rsvp.ResvErr, c.want)
			n.wantReserved(voice, voice, voice)
		})
	}
}

func TestBadPath(t *testing.T) {
	n := established(t)
	n.replay(sender, rsvp.Path, rsvp.Path, rsvp.SenderTspec{TokenBucket: rsvp.TokenBucket{R: -1}})
	n.wantFault(first, rsvp.PathErr, rsvp.ErrBadTspec)
	n.wantReserved(voice, voice, voice)
}

func TestUnknownClassesAreStrippedOrCarried(t *testing.T) {
	n := established(t)
	n.replay(sender, rsvp.Path, rsvp.Path, rsvp.Opaque{Class: 130, CType: 1}, rsvp.Opaque{Class: 200, CType: 1})
	var classes []rsvp.Class
	for _, o := range n.SentBy(second, rsvp.Path)[0].Message.Objects {
		classes = append(classes, o.Kind().Class)
	}
	if slices.Contains(classes, 130) || !slices.Contains(classes, 200) {
		t.Errorf("the Path went on with %v", classes)
	}
}

func TestTearsFromTheWrongHopAreIgnored(t *testing.T) {
	n := established(t)
	n.replay(sender, rsvp.Path, rsvp.PathTear, rsvp.Hop{Addr: rsvptest.Addr(9)})
	n.wantReserved(voice, voice, voice)
	n = established(t)
	n.replay(second, rsvp.Resv, rsvp.ResvTear, rsvp.Hop{Addr: rsvptest.Addr(9), LIH: rsvptest.Right})
	n.wantReserved(voice, voice, voice)
}

func TestASecondNextHopTakesOver(t *testing.T) {
	n := established(t)
	other := rsvptest.Addr(2)
	n.replay(second, rsvp.Resv, rsvp.Resv, rsvp.Hop{Addr: other, LIH: rsvptest.Right})
	n.Run(2 * time.Minute) // the old one still refreshes
	if got := n.nodes[first].reserved[flow].NextHop; got != other {
		t.Errorf("reserved towards %v; want the newer %v", got, other)
	}
	n.Run(time.Minute) // the new one has fallen silent
	if got := n.nodes[first].reserved[flow].NextHop; got != rsvptest.Addr(second) {
		t.Errorf("reserved towards %v; want the one that is left", got)
	}
}

func TestOtherKindsOfSessionPassThrough(t *testing.T) {
	n := established(t)
	n.replay(sender, rsvp.Path, rsvp.Path, rsvp.Opaque{Class: rsvp.ClassSession, CType: 7, Body: make([]byte, 12)})
	sent := n.SentBy(second, rsvp.Path)
	if len(sent) != 1 || len(n.Sent) != 2 {
		t.Fatalf("sent %v", n.Sent)
	}
	if hop, _ := rsvp.Find[rsvp.Hop](sent[0].Message); hop.Addr != rsvptest.Addr(sender) {
		t.Errorf("the RSVP_HOP was changed to %v", hop)
	}
}

// No pair of messages may crash a node, or leave state that never ends.
func FuzzReceive(f *testing.F) {
	seed := reducing(f)
	seed.announce(voice)
	seed.reserve(voice)
	seed.Run(time.Minute)
	seed.nodes[receiver].Release(seed.Now, flow)
	seed.share(voice)
	seed.nodes[receiver].ReleaseShared(seed.Now, flow.Session())
	seed.share(voice, flow.Src)
	seed.nodes[sender].Withdraw(seed.Now, flow)
	var previous []byte
	for _, s := range seed.Sent {
		data, _ := s.Message.MarshalBinary()
		clear(data[2:4])
		f.Add(previous, data, s.From)
		previous = data
	}
	f.Fuzz(func(t *testing.T, a, b []byte, setting int) {
		n := reducing(t)
		n.announce(4 * voice)
		if style := setting & 3; style < 2 {
			n.reserve(voice)
		} else {
			n.share(voice, []netip.AddrPort{flow.Src}[:style-2]...)
		}
		if setting&4 != 0 {
			n.nodes[first].answer = []error{engine.ErrWait, rsvp.ErrBandwidth}[setting>>3&1]
		}
		longest := engine.DefaultRefresh
		for _, data := range [][]byte{a, b} {
			m, _ := rsvp.Parse(data)
			if m == nil {
				return
			}
			for _, part := range append(m.Parts, m) {
				for _, o := range part.Objects {
					if tv, ok := o.(rsvp.TimeValues); ok {
						longest = max(longest, tv.Refresh)
					}
				}
			}
			n.Nodes[first].Receive(n.Now, engine.Packet{Src: rsvptest.Addr(setting >> 4 & 3), Dst: flow.Dst.Addr(), TTL: 9, Interface: rsvptest.Left, Message: m})
			n.Run(time.Second)
		}
		node := n.nodes[first]
		n.Tamper = func(int, *engine.Packet) bool { return false }
		for range 5 { // the state, and then what is sent about its end
			n.Now += 6 * longest
			node.Advance(n.Now)
		}
		if len(node.reserved)+node.Kept() > 0 || node.Deadline() != engine.Never {
			t.Errorf("it keeps %v, %d entries and a timer at %v", node.reserved, node.Kept(), node.Deadline())
		}
	})
}

func TestPathsThatConflict(t *testing.T) {
	portless := rsvp.Session{Dst: netip.AddrPortFrom(flow.Dst.Addr(), 0), Protocol: 17}
	anyPort := rsvp.SenderTemplate{Src: netip.AddrPortFrom(flow.Src.Addr(), 0)}
	for want, objects := range map[rsvp.Fault][]rsvp.Object{
		{Code: rsvp.CodeDstPortConflict}:                {portless, anyPort},
		{Code: rsvp.CodeSrcPortConflict}:                {anyPort},
		rsvp.ErrMulticast:                               {rsvp.Session{Dst: netip.MustParseAddrPort("233.252.0.1:5004"), Protocol: 17}},
		rsvp.ErrBadAdspec:                               {rsvp.Opaque{Class: rsvp.ClassAdspec, CType: 2, Body: []byte{0, 0, 0, 9}}},
		{Code: rsvp.CodeUnknownClass, Value: 23<<8 | 1}: {rsvp.MessageID{ID: rsvp.ID{Epoch: 1, Number: 1}}},
	} {
		n := established(t)
		n.replay(sender, rsvp.Path, rsvp.Path, objects...)
		n.wantFault(first, rsvp.PathErr, want)
		n.wantReserved(voice, voice, voice)
	}
}

func TestTheLimitOnFlows(t *testing.T) {
	n := newNetworkOf(t, func(i int, c *engine.Config) { c.NoReduction, c.MaxFlows = true, map[int]int{second: 1}[i] })
	n.announce(voice)
	n.do(n.nodes[sender].Announce(n.Now, other, rsvptest.Bucket(voice)))
	n.wantFault(second, rsvp.PathErr, rsvp.ErrTableFull)
	if got := n.nodes[sender].heard(engine.PathFailed); len(got) != 1 || got[0].Flow != other {
		t.Errorf("the sender heard %v", got)
	}
}

func TestRoutersTspecsAreTaken(t *testing.T) {
	for _, tspec := range []rsvp.TokenBucket{{R: 10000, B: 1000, MaxPacket: math.MaxInt32}, {}} {
		n := newNetwork(t)
		n.do(n.nodes[sender].Announce(n.Now, flow, tspec))
		n.reserve(voice)
		n.wantReserved(voice, voice, voice)
	}
}

func TestPolicyDataIsCarriedBothWays(t *testing.T) {
	policy := rsvp.Opaque{Class: rsvp.ClassPolicyData, CType: 1, Body: []byte{0, 8, 0, 0}}
	for kind, ends := range map[rsvp.Type][2]int{rsvp.Path: {sender, second}, rsvp.Resv: {receiver, first}} {
		n := established(t)
		n.replay(ends[0], kind, kind, policy)
		if got, _ := rsvp.Find[rsvp.Opaque](n.SentBy(ends[1], kind)[0].Message); !reflect.DeepEqual(got, policy) {
			t.Errorf("the %v went on with %v", kind, got)
		}
	}
}

func TestAdspec(t *testing.T) {
	for _, managed := range []bool{false, true} {
		n := newNetworkOf(t, func(i int, c *engine.Config) {
			c.Links = map[int]engine.Link{rsvptest.Left: {Managed: managed}}
			if i == first {
				c.Links[rsvptest.Right] = engine.Link{Rate: 8000, MTU: 1400}
			}
		})
		n.do(n.nodes[sender].Announce(n.Now, flow, rsvptest.Bucket(voice), append(rsvp.NewAdspec(), rsvp.Fragment{Service: rsvp.Guaranteed})))
		got := n.nodes[receiver].heard(engine.PathChanged)[0].Adspec
		for id, want := range map[uint8]uint32{rsvp.ParameterHops: 3, rsvp.ParameterMTU: 1400, rsvp.ParameterBandwidth: math.Float32bits(1000)} {
			if word, _ := got.General(id); word != want {
				t.Errorf("parameter %d is %d; want %d", id, word, want)
			}
		}
		// One router on the way does not speak RSVP, and none gives guaranteed service.
		if got[0].Break == managed || got[1].Break || !got[2].Break {
			t.Errorf("managed %v: %+v", managed, got)
		}
	}
}
