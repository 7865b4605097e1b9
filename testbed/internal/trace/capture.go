package trace

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"net/netip"
	"strconv"
	"time"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/capture"
)

func (r *recording) readCapture(name string, data []byte) error {
	reader, err := capture.NewReader(bytes.NewReader(data))
	var first time.Time
	for err == nil && r.count <= MaxPackets {
		var p capture.Packet
		p, err = reader.Next()
		if err == nil {
			first = cmp.Or(first, p.Time)
			header, _ := iphdr.Parse(p.Data) // if it is cut off, the packet is of no known flow
			r.add(flow{endOf(header.Src), endOf(header.Dst)}, Packet{min(max(p.Time.Sub(first), -2*maxSpan), 2*maxSpan), p.Size})
		}
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return &setting.Error{File: name, Problem: err.Error()}
	}
	return nil
}

func endOf(a netip.AddrPort) end {
	if a.Port() == 0 {
		return end{host: a.Addr().String()}
	}
	return end{a.Addr().String(), strconv.Itoa(int(a.Port()))}
}
