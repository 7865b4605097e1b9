package e2e

import (
	"encoding/binary"
	"hash/maphash"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/capture"
	"github.com/loadgate/loadgate/internal/test/audit"
	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/rsvp"
)

func TestLongTheSummaryAgreesWithACapture(t *testing.T) {
	testenv.Long(t)
	for name, text := range map[string]string{"reserved": audit.Reserved, "end to end": audit.EndToEnd} {
		t.Run(name, func(t *testing.T) {
			onRealPackets(t, func(t *trial, flags ...string) {
				file := filepath.Join(t.TempDir(), "audit.toml")
				must(t, os.WriteFile(file, []byte(text), 0o666))
				_, dir := lab(t, "loadgate", file, append(flags, "--pcap")...)
				summary := map[string]float64{}
				for path, e := range t.read(dir).Points[0].Figures() {
					summary[path] = e.Mean
				}
				// The rig reads its counters a moment after each period's end, and the rate limit lets a burst run ahead.
				readCaptures(t, dir).Check(t, summary, audit.Slack{Share: 0.02, Count: 3, Ms: 3})
			})
		})
	}
}

// readCaptures counts time from the first flow's first packet, which is sent at 0.
func readCaptures(t testing.TB, dir string) audit.Capture {
	all, seed := audit.Capture{}, maphash.MakeSeed()
	var start time.Time
	firstSeq := map[netip.AddrPort]uint32{}
	for _, link := range []string{audit.Before, audit.Feed, audit.Narrow, audit.After} {
		file, err := os.Open(filepath.Join(dir, link+".pcap"))
		must(t, err)
		defer file.Close()
		r, err := capture.NewReader(file)
		must(t, err)
		for frame, err := r.Next(); err == nil; frame, err = r.Next() {
			h, _ := iphdr.Parse(frame.Data)
			if !h.Src.Addr().Is4() {
				continue
			}
			if start.IsZero() {
				start = frame.Time
			}
			p := audit.Packet{
				At: frame.Time.Sub(start), Back: isOnTheWayBack(h), Flow: rsvp.Flow{Src: h.Src, Dst: h.Dst, Protocol: h.Protocol},
				ID: maphash.Bytes(seed, slices.Concat(frame.Data[4:6], frame.Data[12:])), Size: int(frame.Size), ECN: h.ECN, Payload: slices.Clone(h.Payload),
			}
			switch h.Protocol {
			case iphdr.UDP:
				p.Payload = p.Payload[8:]
			case iphdr.TCP:
				const syn, fin = 2, 1
				seq, flags := binary.BigEndian.Uint32(h.Payload[4:]), h.Payload[13]
				if flags&syn != 0 {
					firstSeq[h.Src] = seq + 1
				}
				p.Offset, p.Data, p.AcksAll = int(seq-firstSeq[h.Src]), len(h.Payload)-int(h.Payload[12]>>4)*4, flags&fin != 0
			}
			all[link] = append(all[link], p)
		}
	}
	return all
}

// isOnTheWayBack knows the order of the addresses, which go by the links' names.
func isOnTheWayBack(h iphdr.Header) bool {
	order := []string{"198.18.0.5", "198.18.0.6", "198.18.0.9", "198.18.0.10", "198.18.0.13", "198.18.0.14", "198.18.0.1", "198.18.0.2"}
	return slices.Index(order, h.Src.Addr().String()) > slices.Index(order, h.Dst.Addr().String())
}
