package nfqueue

import (
	"bytes"
	"encoding/hex"
	"math/rand/v2"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

const edge, core = 1, 2

func message(id, in, out uint32) []byte {
	udp, _ := hex.DecodeString("4500001c000000004011eea9c6120001c612000203e807d000080000")
	b := appendAttr(appendHeader(nil, firstQueue, msgPacket, 0), attrPacketHeader, append(netOrder.AppendUint32(nil, id), 8, 0, 4))
	b = appendAttr(appendAttr(b, attrIn, netOrder.AppendUint32(nil, in)), attrOut, netOrder.AppendUint32(nil, out))
	return appendAttr(b, attrPayload, udp)
}

// gateway polices, watches and marks the flow of message.
func gateway(t testing.TB) *datapath.Forwarder {
	link := aqm.Link{Rate: units.Mbit, Buffer: 64 * units.KB}
	marker, iface := dqm.NewLBM(link), net.Interface{Index: core}
	f := datapath.NewForwarder(datapath.Plan{
		Core: []net.Interface{iface}, Control: lcg.DefaultConfig(), Links: []datapath.Link{{Interface: iface, Link: link, Marker: marker}},
	}, rand.New(rand.NewPCG(1, 1)))
	flow := rsvp.Flow{Src: netip.MustParseAddrPort("198.18.0.1:1000"), Dst: netip.MustParseAddrPort("198.18.0.2:2000"), Protocol: 17}
	peer, table := netip.MustParseAddr("198.18.1.1"), f.Gateway()
	for _, err := range []error{
		marker.Init(link), table.AddPeer(peer), table.Watch(flow, peer),
		table.Police(0, []rsvp.Flow{flow}, peer, atbr.Spec{Rate: units.Mbit, Depth: 1000}),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	return f
}

func TestPacketsCostNoAllocation(t *testing.T) {
	f, raw := gateway(t), message(1, core, core)
	var v verdicts
	var now time.Duration
	batch := func() {
		v.buffer = v.buffer[:0]
		for range batchSize {
			now += 250 * time.Microsecond
			p, _ := parsePacket(raw)
			v.add(p, f.Judge(now, p.data, p.in, p.out))
		}
		v.endRun()
	}
	if n := testing.AllocsPerRun(1, func() {
		for range 100 {
			batch()
		}
	}); n != 0 {
		t.Errorf("%v allocations in 100 batches", n)
	}
	if c := f.Queue(0, false); c.Marks["load"] == 0 {
		t.Errorf("the packets did not take the whole way: %+v", c)
	}
}

func TestVerdictsKeepTheOrder(t *testing.T) {
	var got, want verdicts
	data := []byte{1, 2, 3}
	for i, verdict := range []datapath.Verdict{datapath.Unchanged, datapath.Unchanged, datapath.Rewritten, datapath.Dropped, datapath.Unchanged} {
		got.add(packet{id: uint32(i), data: data}, verdict)
	}
	got.endRun()
	want.append(msgVerdictBatch, nfAccept, 1, 0, nil)
	want.append(msgVerdict, nfAccept, 2, attrPayload, data)
	want.append(msgVerdict, nfDrop, 3, 0, nil)
	want.append(msgVerdictBatch, nfAccept, 4, 0, nil)
	if !bytes.Equal(got.buffer, want.buffer) {
		t.Errorf("got  %x\nwant %x", got.buffer, want.buffer)
	}
}

// Whatever arrives, the bytes change exactly when the verdict says so.
func FuzzJudge(f *testing.F) {
	f.Add(message(1, edge, core))
	f.Add(message(2, core, edge))
	f.Fuzz(func(t *testing.T, raw []byte) {
		p, ok := parsePacket(bytes.Clone(raw))
		if !ok {
			return
		}
		before := bytes.Clone(p.data)
		if verdict := gateway(t).Judge(0, p.data, p.in, p.out); bytes.Equal(before, p.data) == (verdict == datapath.Rewritten) {
			t.Errorf("verdict %v for %x, now %x", verdict, before, p.data)
		}
	})
}

func TestASlowKernelHoldsUpNoPacket(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for takes, wantUsed := range map[time.Duration]bool{time.Microsecond: true, time.Second: false} {
			var p path
			used := false
			_, err := p.betweenBatches(func() (netdev.ShaperStats, error) {
				time.Sleep(takes)
				if free := p.judging.TryRLock(); free == wantUsed {
					t.Errorf("after %v, packets go on: %t", takes, free)
				} else if free {
					p.judging.RUnlock()
				}
				return netdev.ShaperStats{}, nil
			}, func(netdev.ShaperStats) { used = true })
			if err != nil || used != wantUsed || !p.judging.TryLock() {
				t.Errorf("after %v the figures are used: %t, %v", takes, used, err)
			}
		}
	})
}
