package transport

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/rsvp/engine"
)

func fragments6(message []byte) [][]byte {
	p := engine.Packet{Src: netip.MustParseAddr("2001:db8::1"), Dst: netip.MustParseAddr("2001:db8::2")}
	return fragment(appendIPHeader(nil, &p, iphdr.RSVP, true), message, leastMTU6, 7)
}

func TestFragmentsInAnyOrderGiveTheMessage(t *testing.T) {
	source := rand.NewChaCha8([32]byte{})
	for size := 1300; size < 60_000; size += 1111 {
		message := make([]byte, size)
		_, _ = source.Read(message)
		parts := fragments6(message)
		rand.New(source).Shuffle(len(parts), func(i, j int) { parts[i], parts[j] = parts[j], parts[i] })
		var r reassembler
		for i, part := range parts {
			d := fromIP(finishIPHeader(part), 1)
			if whole := r.reassemble(0, &d); len(part) > leastMTU6 || !d.partial || whole != (i == len(parts)-1) || whole && !bytes.Equal(d.Raw, message) {
				t.Fatalf("%d bytes: fragment %d of %d has %d bytes, and whole is %t", size, i, len(parts), len(part), whole)
			}
		}
	}
}

func FuzzReassemble(f *testing.F) {
	parts := fragments6(make([]byte, 2000))
	f.Add(parts[0][48:], parts[1][48:])
	var r reassembler
	f.Fuzz(func(t *testing.T, a, b []byte) {
		for _, raw := range [][]byte{a, b} {
			if d := (datagram{Packet: engine.Packet{Raw: raw}}); r.reassemble(0, &d) && len(d.Raw) > 1<<16 || len(r.partial) > maxPartial {
				t.Errorf("%d bytes, and %d partial", len(d.Raw), len(r.partial))
			}
		}
	})
}
