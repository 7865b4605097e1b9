package bpf

import (
	"context"
	"encoding/binary"
	"errors"
	"net/netip"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// readMarks passes on the programs' news of excess-marked packets until ctx ends.
func readMarks(ctx context.Context, buffer *ebpf.Map, to chan<- datapath.Mark) error {
	reader, err := ringbuf.NewReader(buffer)
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = reader.Close() })()
	var record ringbuf.Record
	for {
		if err := reader.ReadInto(&record); errors.Is(err, ringbuf.ErrClosed) {
			return nil
		} else if err != nil {
			return err
		}
		var mark gatewayMark
		copy(unsafe.Slice((*byte)(unsafe.Pointer(&mark)), unsafe.Sizeof(mark)), record.RawSample)
		select {
		case to <- datapath.Mark{Flow: flowOf(mark.Flow), Size: units.Size(mark.Size)}:
		case <-ctx.Done():
		}
	}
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
