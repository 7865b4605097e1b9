package bpf

import (
	"context"
	"encoding/binary"
	"errors"
	"net/netip"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// readNews passes on what the programs put into a ring buffer, until ctx ends.
func readNews[Record, News any](ctx context.Context, buffer *ebpf.Map, to chan<- News, convert func(*Record) News) error {
	reader, err := ringbuf.NewReader(buffer)
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = reader.Close() })()
	var raw ringbuf.Record
	for {
		if err := reader.ReadInto(&raw); errors.Is(err, ringbuf.ErrClosed) {
			return nil
		} else if err != nil {
			return err
		}
		var record Record
		copy(bytesOf(&record), raw.RawSample)
		select {
		case to <- convert(&record):
		case <-ctx.Done():
		}
	}
}

func bytesOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

func markOf(m *gatewayMark) datapath.Mark {
	return datapath.Mark{Flow: flowOf(m.Flow), Size: units.Size(m.Size)}
}

func gaugeOf(t *gatewayTakenGauge) lcg.GaugePacket {
	flow := flowOf(t.Flow)
	return lcg.GaugePacket{Src: flow.Src, Dst: flow.Dst, DSCP: t.Dscp, ECN: ecn.Codepoint(t.Ecn), Size: units.Size(t.Size), Payload: bytesOf(&t.Gauge)}
}

// flowOf is the inverse of keyOf.
func flowOf(key gatewayFlow) rsvp.Flow {
	end := func(words [4]uint32, port uint16) netip.AddrPort {
		var b [18]byte
		for i, word := range words {
			binary.NativeEndian.PutUint32(b[4*i:], word)
		}
		binary.NativeEndian.PutUint16(b[16:], port)
		addr := netip.AddrFrom16([16]byte(b[:]))
		if key.Version == 4 {
			addr = netip.AddrFrom4([4]byte(b[:]))
		}
		return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(b[16:]))
	}
	return rsvp.Flow{Src: end(key.Src, key.Ports[0]), Dst: end(key.Dst, key.Ports[1]), Protocol: key.Protocol}
}
