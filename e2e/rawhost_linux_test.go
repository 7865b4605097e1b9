package e2e

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// This file is an RSVP host written from RFC 2205 and 2210 alone. It uses none of loadgate's code.

var be = binary.BigEndian

const (
	pathType, resvType, resvErrType, pathTearType, resvConfType = 1, 2, 4, 5, 7
	sessionClass, hopClass, errorClass, styleClass              = 1, 3, 6, 8
	flowspecClass, filterClass, templateClass                   = 9, 10, 11
	fixedFilter, wildcardFilter, sharedExplicit                 = 0x0a, 0x11, 0x12
)

func object(class, cType byte, words ...uint32) []byte {
	b := append(be.AppendUint16(nil, uint16(4+4*len(words))), class, cType)
	for _, w := range words {
		b = be.AppendUint32(b, w)
	}
	return b
}

func word(addr string) uint32 { return be.Uint32(netip.MustParseAddr(addr).AsSlice()) }

func sessionObject(dst uint32, port uint16) []byte {
	return object(sessionClass, 1, dst, 17<<24|uint32(port))
}
func timeValues(milliseconds uint32) []byte { return object(5, 1, milliseconds) }

// bucketObject is a SENDER_TSPEC (service 1) or a FLOWSPEC (5), with sizes as routers send them.
func bucketObject(class byte, service uint32, bytesPerSecond float32) []byte {
	bits := math.Float32bits
	return object(class, 2, 7, service<<24|6, 127<<24|5, bits(bytesPerSecond), bits(3000), bits(bytesPerSecond), 0, math.MaxInt32)
}

func rawMessage(kind byte, objects ...[]byte) []byte {
	m := slices.Concat(append([][]byte{{0x10, kind, 0, 0, 64, 0, 0, 0}}, objects...)...)
	be.PutUint16(m[6:], uint16(len(m)))
	be.PutUint16(m[2:], ^onesSum(m))
	return m
}

func onesSum(b []byte) uint16 {
	var sum uint32
	for i := 0; i < len(b); i += 2 {
		sum += uint32(be.Uint16(b[i:]))
		sum = sum&0xffff + sum>>16
	}
	return uint16(sum)
}

// objectsIn returns the objects of a class, each with its header.
func objectsIn(message []byte, class byte) (all [][]byte) {
	for rest := message[8:]; len(rest) >= 4; rest = rest[be.Uint16(rest):] {
		if rest[2] == class {
			all = append(all, rest[:be.Uint16(rest)])
		}
	}
	return all
}

type rawHost struct {
	fd     int
	addr   uint32
	buffer []byte
}

func (n *network) rawHost(node, addr string) *rawHost {
	h := &rawHost{addr: word(addr), buffer: make([]byte, 2000)}
	n.in(node, func() {
		var err error
		h.fd, err = unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 46)
		must(n.t, err, unix.SetsockoptInt(h.fd, unix.IPPROTO_IP, unix.IP_HDRINCL, 1),
			unix.SetsockoptInt(h.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20),
			unix.SetsockoptTimeval(h.fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 3}))
	})
	n.t.Cleanup(func() { _ = unix.Close(h.fd) })
	return h
}

// send marks the packet as ECN-capable, which only matters to a gateway's peer.
func (h *rawHost) send(dst uint32, message []byte) error {
	packet := be.AppendUint32(be.AppendUint32([]byte{0x45, 2, 0, 0, 0, 0, 0, 0, 64, 46, 0, 0}, h.addr), dst)
	if kind := message[1]; kind == pathType || kind == pathTearType || kind == resvConfType {
		packet = append(packet, 0x94, 4, 0, 0)
		packet[0]++
	}
	return unix.Sendto(h.fd, append(packet, message...), 0, &unix.SockaddrInet4{Addr: [4]byte(packet[16:])})
}

// next returns the next message, which is valid until the next call.
func (h *rawHost) next() ([]byte, error) {
	n, err := unix.Read(h.fd, h.buffer)
	if errors.Is(err, unix.EINTR) {
		return h.next()
	}
	if err != nil {
		return nil, err
	}
	message := h.buffer[4*(h.buffer[0]&0xf) : n]
	if onesSum(message) != 0xffff {
		return nil, errors.New("wrong checksum")
	}
	return message, nil
}

// await skips what does not hold all of the parts.
func (h *rawHost) await(kind byte, parts ...[]byte) ([]byte, error) {
	for {
		m, err := h.next()
		if err != nil || m[1] == kind && !slices.ContainsFunc(parts, func(part []byte) bool { return !bytes.Contains(m, part) }) {
			return bytes.Clone(m), err
		}
	}
}

func (h *rawHost) path(kind byte, session []byte, port uint16, refreshMs uint32) []byte {
	return rawMessage(kind, session, object(hopClass, 1, h.addr, 77), timeValues(refreshMs), object(templateClass, 1, h.addr, uint32(port)), bucketObject(12, 1, 10_000))
}

// answer sends a Resv to the previous hop of a Path.
func (h *rawHost) answer(path []byte, tail ...[]byte) error {
	hop := objectsIn(path, hopClass)[0]
	head := [][]byte{objectsIn(path, sessionClass)[0], object(hopClass, 1, h.addr, be.Uint32(hop[8:])), timeValues(30_000)}
	return h.send(be.Uint32(hop[4:]), rawMessage(resvType, append(head, tail...)...))
}
