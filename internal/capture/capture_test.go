package capture

import (
	"bytes"
	"compress/gzip"
	"encoding/hex"
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

const ip = "4500001c000000004011eea9c6120001c612000203e807d000080000"

var stamp = time.Unix(1700000000, 123456000)

// files returns a frame as pcap, pcapng and gzip, written by the library.
func files(t testing.TB, link layers.LinkType, frameHex string) [][]byte {
	frame, err := hex.DecodeString(frameHex)
	info := gopacket.CaptureInfo{Timestamp: stamp, CaptureLength: len(frame), Length: len(frame)}
	var classic, ng, zipped bytes.Buffer
	w := pcapgo.NewWriter(&classic)
	ngWriter, ngErr := pcapgo.NewNgWriter(&ng, link)
	z := gzip.NewWriter(&zipped)
	err = errors.Join(err, ngErr, w.WriteFileHeader(65535, link), w.WritePacket(info, frame), ngWriter.WritePacket(info, frame), ngWriter.Flush())
	_, zipErr := z.Write(ng.Bytes())
	if err := errors.Join(err, zipErr, z.Close()); err != nil {
		t.Fatal(err)
	}
	return [][]byte{classic.Bytes(), ng.Bytes(), zipped.Bytes()}
}

func readAll(file []byte) (packets []Packet, err error) {
	r, err := NewReader(bytes.NewReader(file))
	for err == nil && len(packets) < 1000 {
		var p Packet
		p, err = r.Next()
		if err == nil {
			p.Data = bytes.Clone(p.Data)
			packets = append(packets, p)
		}
	}
	return packets, err
}

func TestLinkTypes(t *testing.T) {
	zeros := func(n int) string { return strings.Repeat("00", n) }
	for name, c := range map[string]struct {
		link  layers.LinkType
		frame string
	}{
		"padded Ethernet": {layers.LinkTypeEthernet, zeros(12) + "0800" + ip + zeros(18)},
		"two VLAN tags":   {layers.LinkTypeEthernet, zeros(12) + "88a80001" + "81000002" + "0800" + ip},
		"raw":             {layers.LinkTypeRaw, ip},
		"cooked":          {layers.LinkTypeLinuxSLL, zeros(14) + "0800" + ip},
		"cooked v2":       {layers.LinkTypeLinuxSLL2, "0800" + zeros(18) + ip},
	} {
		for i, file := range files(t, c.link, c.frame) {
			got, err := readAll(file)
			if !Recognise(file) || !errors.Is(err, io.EOF) || len(got) != 1 || hex.EncodeToString(got[0].Data) != ip || got[0].Size != 28 || !got[0].Time.Equal(stamp) {
				t.Errorf("%s, format %d: got %+v, %v", name, i, got, err)
			}
		}
	}
}

func TestACutOffFileIsReported(t *testing.T) {
	for i, file := range files(t, layers.LinkTypeRaw, ip)[:2] {
		for _, missing := range []int{1, 28, 35} {
			if _, err := readAll(file[:len(file)-missing]); !strings.Contains(err.Error(), "cut off") {
				t.Errorf("format %d less %d bytes: %v", i, missing, err)
			}
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, file := range files(f, layers.LinkTypeRaw, ip) {
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		packets, _ := readAll(file)
		for _, p := range packets {
			if len(p.Data) < 20 || len(p.Data) > int(p.Size) {
				t.Errorf("%d bytes of a packet of %v", len(p.Data), p.Size)
			}
		}
	})
}
