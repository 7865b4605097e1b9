package nfqueue

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/datapath"
)

// From linux/netfilter/nfnetlink_queue.h.
const (
	msgPacket       = unix.NFNL_SUBSYS_QUEUE << 8
	msgVerdict      = unix.NFNL_SUBSYS_QUEUE<<8 | 1
	msgConfig       = unix.NFNL_SUBSYS_QUEUE<<8 | 2
	msgVerdictBatch = unix.NFNL_SUBSYS_QUEUE<<8 | 3

	attrPacketHeader, attrVerdict, attrMark, attrIn, attrOut, attrPayload, attrCutOff = 1, 2, 3, 5, 6, 10, 13
	attrOutPort                                                                       = 8
	configCommand, configParams, configMaxLen                                         = 1, 2, 3
	commandBind, copyPacket                                                           = 1, 2
	nfDrop, nfAccept                                                                  = 0, 1

	headerSize = unix.SizeofNlMsghdr + 4 // with struct nfgenmsg
)

// firstQueue is "LG" in ASCII. Each network namespace has its own queues.
const firstQueue = 0x4c47

var hostOrder, netOrder = binary.NativeEndian, binary.BigEndian

// packet is a queued packet. Its data lies in the receive buffer.
type packet struct {
	id, mark uint32
	in, out  int
	port     int // by which it leaves a bridge
	data     []byte
	cutOff   bool
}

func align(n int) int { return (n + 3) &^ 3 }

// parsePacket reads one netlink message. It reports false for any other kind.
func parsePacket(message []byte) (p packet, ok bool) {
	if len(message) < headerSize || hostOrder.Uint16(message[4:]) != msgPacket {
		return p, false
	}
	for rest := message[headerSize:]; len(rest) >= 8; {
		length := int(hostOrder.Uint16(rest))
		if length < 4 || length > len(rest) {
			break
		}
		switch word := netOrder.Uint32(rest[4:]); hostOrder.Uint16(rest[2:]) {
		case attrPacketHeader:
			p.id, ok = word, true
		case attrMark:
			p.mark = word
		case attrIn:
			p.in = int(word)
		case attrOut:
			p.out = int(word)
		case attrOutPort:
			p.port = int(word)
		case attrPayload:
			p.data = rest[4:length]
		case attrCutOff:
			p.cutOff = true
		}
		rest = rest[min(align(length), len(rest)):]
	}
	return p, ok
}

// verdicts collects netlink messages for one write.
type verdicts struct {
	queue  uint16
	buffer []byte
	// byMark leaves the rewriting to the rules of installRemarking.
	byMark bool
	// class is the DSCP that those rules can move packets into, if they can.
	class *uint8
	// Unchanged packets in a row share one message, which names the last.
	run     bool
	lastRun uint32
	// singly gives each its own, since that message would release the packets that are being held too.
	singly bool
}

func (v *verdicts) add(p packet, verdict datapath.Verdict) {
	if verdict == datapath.Unchanged && !v.singly {
		v.run, v.lastRun = true, p.id
		return
	}
	v.endRun() // packets must leave in their order
	switch {
	case verdict == datapath.Dropped:
		v.append(msgVerdict, nfDrop, p.id, 0, nil)
	case verdict == datapath.Unchanged:
		v.append(msgVerdict, nfAccept, p.id, 0, nil)
	case v.byMark:
		h, _ := iphdr.Parse(p.data)
		var mark [4]byte
		netOrder.PutUint32(mark[:], p.mark&^remarkBits|remark(h.ECN, v.class != nil && *v.class == h.DSCP))
		v.append(msgVerdict, nfAccept, p.id, attrMark, mark[:])
	default:
		v.append(msgVerdict, nfAccept, p.id, attrPayload, p.data)
	}
}

func (v *verdicts) endRun() {
	if v.run {
		v.append(msgVerdictBatch, nfAccept, v.lastRun, 0, nil)
		v.run = false
	}
}

func (v *verdicts) append(kind uint16, verdict, id uint32, attr uint16, value []byte) {
	var header [8]byte
	netOrder.PutUint32(header[:], verdict)
	netOrder.PutUint32(header[4:], id)
	start := len(v.buffer)
	v.buffer = appendAttr(appendHeader(v.buffer, v.queue, kind, 0), attrVerdict, header[:])
	if value != nil {
		v.buffer = appendAttr(v.buffer, attr, value)
	}
	setLength(v.buffer[start:])
}

// bindMessage asks for whole packets. Since it does not ask for GSO, the kernel
// splits large packets and finishes their checksums first.
func bindMessage(queue uint16) []byte {
	b := appendHeader(nil, queue, msgConfig, unix.NLM_F_ACK)
	b = appendAttr(b, configCommand, []byte{commandBind, 0, 0, 0})
	b = appendAttr(b, configParams, []byte{0, 0, 0xff, 0xff, copyPacket})
	// With the socket's buffer as the only limit, every loss leaves a gap in the ids.
	b = appendAttr(b, configMaxLen, netOrder.AppendUint32(nil, 1<<30))
	setLength(b)
	return b
}

func appendHeader(b []byte, queue, kind, flags uint16) []byte {
	b = hostOrder.AppendUint16(append(b, 0, 0, 0, 0), kind)
	b = hostOrder.AppendUint64(hostOrder.AppendUint16(b, unix.NLM_F_REQUEST|flags), 0)
	return netOrder.AppendUint16(append(b, unix.AF_UNSPEC, unix.NFNETLINK_V0), queue)
}

func appendAttr(b []byte, kind uint16, value []byte) []byte {
	var padding [3]byte
	b = hostOrder.AppendUint16(hostOrder.AppendUint16(b, uint16(4+len(value))), kind)
	return append(append(b, value...), padding[:align(len(value))-len(value)]...)
}

func setLength(message []byte) { hostOrder.PutUint32(message, uint32(len(message))) }

// errorOf returns the error in an acknowledgement, and whether message is one.
func errorOf(message []byte) (errno unix.Errno, ok bool) {
	if len(message) < unix.SizeofNlMsghdr+4 || hostOrder.Uint16(message[4:]) != unix.NLMSG_ERROR {
		return 0, false
	}
	return unix.Errno(-int32(hostOrder.Uint32(message[unix.SizeofNlMsghdr:]))), true
}
