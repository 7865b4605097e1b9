package capture

import (
	"encoding/binary"
	"errors"
	"io"
	"math"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// ngReader reads the few block types of pcapng that packets need. The library's
// reader believes a corrupt length, and so can panic or claim gigabytes.
type ngReader struct {
	in         io.Reader
	order      binary.ByteOrder
	interfaces []ngInterface
	block      []byte
}

type ngInterface struct {
	link      layers.LinkType
	perSecond uint64 // of its time stamps
}

const sectionBlock, interfaceBlock, packetBlock = 0x0a0d0d0a, 1, 6

var errCorrupt = errors.New("the pcapng file is corrupt")

func newNgReader(in io.Reader) *Reader {
	r := &ngReader{in: in, order: binary.LittleEndian}
	return &Reader{read: r.read, link: func(info gopacket.CaptureInfo) layers.LinkType { return r.interfaces[info.InterfaceIndex].link }}
}

func (r *ngReader) read() (frame []byte, info gopacket.CaptureInfo, err error) {
	for {
		kind, body, err := r.nextBlock()
		switch {
		case err != nil:
			return nil, info, err
		case kind == sectionBlock:
			r.interfaces = nil
		case kind == interfaceBlock && len(body) >= 8:
			r.interfaces = append(r.interfaces, ngInterface{layers.LinkType(r.order.Uint16(body)), r.resolution(body[8:])})
		case kind == packetBlock:
			return r.packet(body)
		}
	}
}

func (r *ngReader) nextBlock() (kind uint32, body []byte, err error) {
	var head [12]byte // the shortest block
	if _, err := io.ReadFull(r.in, head[:]); err != nil {
		return 0, nil, err
	}
	kind = r.order.Uint32(head[:])
	if kind == sectionBlock {
		r.order = binary.LittleEndian
		if head[8] == 0x1a {
			r.order = binary.BigEndian
		}
	}
	length := r.order.Uint32(head[4:])
	if length < 12 || length > 16<<20 {
		return 0, nil, errCorrupt
	}
	r.block = slices.Grow(append(r.block[:0], head[:]...), int(length))[:length]
	_, err = io.ReadFull(r.in, r.block[12:])
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return kind, r.block[8 : length-4], err
}

// resolution finds the option if_tsresol: a power of ten or, with its top bit set, of two.
func (r *ngReader) resolution(options []byte) uint64 {
	for len(options) >= 8 {
		if r.order.Uint16(options) == 9 {
			if power := options[4]; power >= 0x80 {
				return 1 << min(power-0x80, 63)
			}
			return uint64(math.Pow10(int(min(options[4], 18))))
		}
		options = options[min(4+(int(r.order.Uint16(options[2:]))+3)&^3, len(options)):]
	}
	return 1e6
}

func (r *ngReader) packet(body []byte) (frame []byte, info gopacket.CaptureInfo, err error) {
	word := func(i int) uint64 { return uint64(r.order.Uint32(body[4*i:])) }
	if len(body) < 20 || word(0) >= uint64(len(r.interfaces)) || word(3) > uint64(len(body)-20) {
		return nil, info, errCorrupt
	}
	ticks, perSecond := word(1)<<32|word(2), r.interfaces[word(0)].perSecond
	return body[20:][:word(3)], gopacket.CaptureInfo{
		Timestamp:      time.Unix(int64(ticks/perSecond), int64(float64(ticks%perSecond)*1e9/float64(perSecond)+0.5)),
		InterfaceIndex: int(word(0)), CaptureLength: int(word(3)), Length: int(word(4)),
	}, nil
}
