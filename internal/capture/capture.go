// Package capture reads the IP packets of pcap and pcapng files, plain or gzipped.
package capture

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/loadgate/loadgate/units"
)

// Packet is a frame that holds IP.
type Packet struct {
	// Frame counts all frames, from 1.
	Frame int
	Time  time.Time
	// Data begins with the IP header. It is shorter than Size if the capture cut
	// the packet off, and is valid until the next call of Next.
	Data []byte
	Size units.Size
}

// Reader reads a capture.
type Reader struct {
	read  func() ([]byte, gopacket.CaptureInfo, error)
	link  func(gopacket.CaptureInfo) layers.LinkType
	frame int
}

var (
	gzipMagic, pcapngMagic = []byte{0x1f, 0x8b}, []byte{0x0a, 0x0d, 0x0d, 0x0a}
	be                     = binary.BigEndian
)

// maxFrame is the largest that tcpdump writes. A corrupt length must not claim more memory.
const maxFrame = 1 << 18

// Recognise reports whether a file that begins with head may be a capture.
func Recognise(head []byte) bool {
	for _, magic := range []string{"\xd4\xc3\xb2\xa1", "\xa1\xb2\xc3\xd4", "\x4d\x3c\xb2\xa1", "\xa1\xb2\x3c\x4d", string(gzipMagic), string(pcapngMagic)} {
		if bytes.HasPrefix(head, []byte(magic)) {
			return true
		}
	}
	return false
}

// ErrNotCapture is for a file of another kind.
var ErrNotCapture = errors.New("not a pcap or pcapng file")

// NewReader reads the file's header.
func NewReader(file io.Reader) (*Reader, error) {
	in := bufio.NewReader(file)
	if head, _ := in.Peek(2); bytes.Equal(head, gzipMagic) {
		unzipped, err := gzip.NewReader(in)
		if err != nil {
			return nil, err
		}
		in = bufio.NewReader(unzipped)
	}
	if head, _ := in.Peek(4); bytes.Equal(head, pcapngMagic) {
		return newNgReader(in), nil
	}
	r, err := pcapgo.NewReader(in)
	if err != nil {
		return nil, fmt.Errorf("%w: %v", ErrNotCapture, err) //nolint:errorlint // it may be io.EOF, which would pass for the end
	}
	r.SetSnaplen(maxFrame)
	return &Reader{read: r.ZeroCopyReadPacketData, link: func(gopacket.CaptureInfo) layers.LinkType { return r.LinkType() }}, nil
}

// Next returns the next IP packet, or io.EOF after the last.
func (r *Reader) Next() (Packet, error) {
	for {
		frame, info, err := r.read()
		r.frame++
		if errors.Is(err, io.EOF) && info.CaptureLength == 0 {
			return Packet{}, io.EOF
		}
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return Packet{}, fmt.Errorf("the file is cut off in frame %d", r.frame)
		}
		var data []byte
		if err == nil {
			data, err = findIP(r.link(info), frame)
		}
		if err != nil {
			return Packet{}, fmt.Errorf("frame %d: %w", r.frame, err)
		}
		if size, ok := ipSize(data, info.Length-(len(frame)-len(data))); ok {
			return Packet{Frame: r.frame, Time: info.Timestamp, Data: data[:min(len(data), size)], Size: units.Size(size)}, nil
		}
	}
}

// findIP returns nil for a frame that holds something else.
func findIP(link layers.LinkType, frame []byte) ([]byte, error) {
	var typeAt, headerSize int
	switch link {
	case layers.LinkTypeRaw, layers.LinkTypeIPv4, layers.LinkTypeIPv6, 12, 14: // the last two are raw on BSD
		return frame, nil
	case layers.LinkTypeNull, layers.LinkTypeLoop:
		return frame[min(4, len(frame)):], nil
	case layers.LinkTypeEthernet:
		typeAt, headerSize = 12, 14
	case layers.LinkTypeLinuxSLL:
		typeAt, headerSize = 14, 16
	case layers.LinkTypeLinuxSLL2:
		typeAt, headerSize = 0, 20
	default:
		return nil, fmt.Errorf("link type %d is not Ethernet, raw IP or Linux cooked", link)
	}
	for len(frame) >= headerSize {
		switch layers.EthernetType(be.Uint16(frame[typeAt:])) {
		case layers.EthernetTypeIPv4, layers.EthernetTypeIPv6:
			return frame[headerSize:], nil
		case layers.EthernetTypeDot1Q, layers.EthernetTypeQinQ:
			typeAt, headerSize = headerSize+2, headerSize+4
		default:
			return nil, nil
		}
	}
	return nil, nil
}

// ipSize leaves out a frame's padding. Segmentation offload leaves a length of
// 0 in the header, and then the frame's own must do.
func ipSize(data []byte, onWire int) (size int, ok bool) {
	switch {
	case len(data) >= 20 && data[0]>>4 == 4 && be.Uint16(data[2:]) >= 20:
		return int(be.Uint16(data[2:])), true
	case len(data) >= 40 && data[0]>>4 == 6:
		return 40 + int(be.Uint16(data[4:])), true
	}
	return min(max(onWire, len(data)), maxFrame), len(data) >= 20 && data[0]>>4 == 4
}
