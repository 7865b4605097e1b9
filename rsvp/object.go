package rsvp

import (
	"bytes"
	"fmt"
	"net/netip"
)

// Object is one of this package's object types. Opaque stands for all others.
type Object interface {
	Kind() Kind
	appendBody([]byte) []byte
}

// Kind is what an object's header says it is.
type Kind struct {
	Class Class
	CType uint8
}

func (k Kind) String() string { return fmt.Sprintf("%v (C-Type %d)", k.Class, k.CType) }

// Class is an object class.
type Class uint8

// The classes of RFC 2205 Appendix A, 2961 and 2747, and LOAD_REPORT and ROOM
// from the vendor-private ranges of RFC 3936 §2.2.
const (
	ClassNull           Class = 0
	ClassSession        Class = 1
	ClassHop            Class = 3
	ClassIntegrity      Class = 4
	ClassTimeValues     Class = 5
	ClassErrorSpec      Class = 6
	ClassScope          Class = 7
	ClassStyle          Class = 8
	ClassFlowspec       Class = 9
	ClassFilterSpec     Class = 10
	ClassSenderTemplate Class = 11
	ClassSenderTspec    Class = 12
	ClassAdspec         Class = 13
	ClassPolicyData     Class = 14
	ClassResvConfirm    Class = 15
	ClassMessageID      Class = 23
	ClassMessageAck     Class = 24
	ClassMessageList    Class = 25
	ClassChallenge      Class = 64
	ClassLoadReport     Class = 188
	ClassRoom           Class = 252
)

var classNames = map[Class]string{
	ClassNull: "NULL", ClassSession: "SESSION", ClassHop: "RSVP_HOP", ClassIntegrity: "INTEGRITY",
	ClassTimeValues: "TIME_VALUES", ClassErrorSpec: "ERROR_SPEC", ClassScope: "SCOPE", ClassStyle: "STYLE",
	ClassFlowspec: "FLOWSPEC", ClassFilterSpec: "FILTER_SPEC", ClassSenderTemplate: "SENDER_TEMPLATE",
	ClassSenderTspec: "SENDER_TSPEC", ClassAdspec: "ADSPEC", ClassPolicyData: "POLICY_DATA",
	ClassResvConfirm: "RESV_CONFIRM", ClassLoadReport: "LOAD_REPORT", ClassRoom: "ROOM", ClassChallenge: "CHALLENGE",
	ClassMessageID: "MESSAGE_ID", ClassMessageAck: "MESSAGE_ID_ACK", ClassMessageList: "MESSAGE_ID_LIST",
}

func (c Class) String() string {
	if name, ok := classNames[c]; ok {
		return name
	}
	return fmt.Sprintf("class %d", uint8(c))
}

// Known reports whether c is one of the classes named in this package.
func (c Class) Known() bool { return classNames[c] != "" }

// Opaque is an object that this package does not interpret.
type Opaque struct {
	Class Class
	CType uint8
	Body  []byte
}

// Kind implements Object.
func (o Opaque) Kind() Kind                 { return Kind{o.Class, o.CType} }
func (o Opaque) appendBody(b []byte) []byte { return append(b, o.Body...) }

// C-Types.
const (
	cTypeIPv4    = 1
	cTypeIPv6    = 2
	cTypeIntServ = 2
)

// parseObject reports false if the body's length is impossible for its kind.
// A body that is well framed but not understood becomes Opaque, so that a node
// can answer it with an error, and pass on what is not meant for it.
func parseObject(kind Kind, body []byte) (Object, bool) {
	var object Object
	understood := false
	switch kind {
	case Kind{ClassTimeValues, 1}:
		return parseTimeValues(body)
	case Kind{ClassStyle, 1}:
		return parseStyle(body)
	case Kind{ClassMessageID, 1}, Kind{ClassMessageAck, 1}, Kind{ClassMessageAck, 2}, Kind{ClassMessageList, 1}:
		return parseReduction(kind, body)
	case Kind{ClassIntegrity, 1}:
		return parseIntegrity(body)
	case Kind{ClassChallenge, 1}:
		return parseChallenge(body)
	case Kind{ClassSenderTspec, cTypeIntServ}:
		object, understood = parseSenderTspec(body)
	case Kind{ClassFlowspec, cTypeIntServ}:
		object, understood = parseFlowspec(body)
	case Kind{ClassAdspec, cTypeIntServ}:
		object, understood = parseAdspec(body)
	case Kind{ClassLoadReport, 1}:
		object, understood = parseLoadReport(body)
	case Kind{ClassLoadReport, 2}:
		object, understood = parsePCNReport(body)
	case Room{}.Kind():
		object, understood = parseRoom(body)
	default:
		if parse := addressed[kind.Class]; parse != nil && (kind.CType == cTypeIPv4 || kind.CType == cTypeIPv6) {
			addr, rest, ok := cutAddr(body, kind.CType == cTypeIPv6)
			if !ok {
				return nil, false
			}
			return parse(addr, rest)
		}
	}
	if !understood {
		object = Opaque{kind.Class, kind.CType, bytes.Clone(body)}
	}
	return object, true
}

// addressed holds the classes whose body starts with an IPv4 or IPv6 address.
var addressed = [256]func(netip.Addr, []byte) (Object, bool){
	ClassSession:        parseSession,
	ClassHop:            parseHop,
	ClassErrorSpec:      parseErrorSpec,
	ClassScope:          parseScope,
	ClassFilterSpec:     parseFilterSpec,
	ClassSenderTemplate: parseSenderTemplate,
	ClassResvConfirm:    parseResvConfirm,
}

func cutAddr(b []byte, ipv6 bool) (addr netip.Addr, rest []byte, ok bool) {
	switch {
	case ipv6 && len(b) >= 16:
		return netip.AddrFrom16([16]byte(b)), b[16:], true
	case !ipv6 && len(b) >= 4:
		return netip.AddrFrom4([4]byte(b)), b[4:], true
	}
	return addr, nil, false
}

// appendAddr writes the zero Addr as 0.0.0.0.
func appendAddr(b []byte, addr netip.Addr) []byte {
	wide := addr.As16()
	if addr.Is6() {
		return append(b, wide[:]...)
	}
	return append(b, wide[12:]...)
}

func kindFor(class Class, addr netip.Addr) Kind {
	if addr.Is6() {
		return Kind{class, cTypeIPv6}
	}
	return Kind{class, cTypeIPv4}
}
