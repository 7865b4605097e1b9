package rsvp

import (
	"fmt"
	"net/netip"
)

// ErrorSpec says which node found which fault (RFC 2205 A.5).
type ErrorSpec struct {
	Node  netip.Addr
	Flags uint8
	Fault Fault
	// Room is zero unless the node has said it. It travels as an object of its own,
	// which package engine sends and joins to the ErrorSpec again.
	Room Room
}

// InPlace is the ErrorSpec flag for a refused change that has left the earlier
// reservation as it was.
const InPlace = 0x01

// Kind implements Object.
func (e ErrorSpec) Kind() Kind { return kindFor(ClassErrorSpec, e.Node) }

func (e ErrorSpec) appendBody(b []byte) []byte {
	return be.AppendUint16(append(appendAddr(b, e.Node), e.Flags, byte(e.Fault.Code)), e.Fault.Value)
}

func parseErrorSpec(addr netip.Addr, b []byte) (Object, bool) {
	if len(b) != 4 {
		return nil, false
	}
	return ErrorSpec{Node: addr, Flags: b[0], Fault: Fault{Code(b[1]), be.Uint16(b[2:])}}, true
}

func (e ErrorSpec) Error() string {
	text := fmt.Sprintf("%v (at %v)", e.Fault, e.Node)
	if e.Room.Link.IsValid() {
		text += "; " + e.Room.String()
	}
	return text
}

// Passing reports whether the error is only that path state is missing, which the
// next refresh brings back.
func (e ErrorSpec) Passing() bool { return e.Fault.Code == CodeNoPath || e.Fault.Code == CodeNoSender }

// Unwrap returns the Fault, for errors.Is.
func (e ErrorSpec) Unwrap() error { return e.Fault }

// Code is an error code.
type Code uint8

// The codes of RFC 2205 Appendix B.
const (
	CodeConfirmation         Code = 0
	CodeAdmission            Code = 1
	CodePolicy               Code = 2
	CodeNoPath               Code = 3
	CodeNoSender             Code = 4
	CodeStyleConflict        Code = 5
	CodeUnknownStyle         Code = 6
	CodeDstPortConflict      Code = 7
	CodeSrcPortConflict      Code = 8
	CodePreempted            Code = 12
	CodeUnknownClass         Code = 13
	CodeUnknownCType         Code = 14
	CodeTrafficControl       Code = 21
	CodeTrafficControlSystem Code = 22
	CodeSystem               Code = 23
)

// CodeNotify is for news that ends nothing (RFC 3209 §4.5).
const CodeNotify Code = 25

var codeTexts = map[Code]string{
	CodeConfirmation:         "confirmation",
	CodeAdmission:            "admission control failure",
	CodePolicy:               "policy control failure",
	CodeNoPath:               "no path state for the session",
	CodeNoSender:             "no such sender in the session",
	CodeStyleConflict:        "conflicting reservation style",
	CodeUnknownStyle:         "unknown reservation style",
	CodeDstPortConflict:      "conflicting destination ports",
	CodeSrcPortConflict:      "conflicting sender ports",
	CodePreempted:            "service preempted",
	CodeUnknownClass:         "unknown object class",
	CodeUnknownCType:         "unknown object C-Type",
	CodeTrafficControl:       "traffic control error",
	CodeTrafficControlSystem: "traffic control system error",
	CodeSystem:               "RSVP system error",
	CodeNotify:               "notice",
}

// Fault is an error code with its value.
type Fault struct {
	Code  Code
	Value uint16
}

// organisation marks an error value as not globally defined (Appendix B, ss = 10).
const organisation = 0x8000

// Faults whose value has a meaning.
var (
	ErrBandwidth          = Fault{CodeAdmission, 2}
	ErrNoLoadReport       = Fault{CodeAdmission, organisation | 1}
	ErrSurge              = Fault{CodeAdmission, organisation | 2}
	ErrTableFull          = Fault{CodeAdmission, organisation | 3}
	ErrBurst              = Fault{CodeAdmission, organisation | 4}
	ErrNoIngress          = Fault{CodeAdmission, organisation | 5}
	ErrTranslated         = Fault{CodeAdmission, organisation | 6}
	ErrNotAllowed         = Fault{CodePolicy, 3}
	ErrOverQuota          = Fault{CodePolicy, 4}
	ErrTerminated         = Fault{CodePreempted, organisation | 1}
	ErrMulticast          = Fault{CodeSystem, organisation | 1}
	ErrServiceUnsupported = Fault{CodeTrafficControl, 2}
	ErrBadFlowspec        = Fault{CodeTrafficControl, 3}
	ErrBadTspec           = Fault{CodeTrafficControl, 4}
	ErrBadAdspec          = Fault{CodeTrafficControl, 5}
	ErrUnseen             = Fault{CodeNotify, organisation | 1}
	ErrExcess             = Fault{CodeNotify, organisation | 2}
	ErrUncounted          = Fault{CodeNotify, organisation | 3}
)

var faultTexts = map[Fault]string{
	ErrBandwidth:          "requested bandwidth unavailable",
	ErrNoLoadReport:       "no recent load report for the path",
	ErrSurge:              "too many new flows at once",
	ErrTableFull:          "no room for more flows",
	ErrBurst:              "the bucket is deeper than a buffer on the path",
	ErrNoIngress:          "no ingress gateway has tested the flow; send from a host on a gateway's edge",
	ErrTranslated:         "NAT changes the flow's addresses between the gateways; leave the flow and its RSVP out of that rule",
	ErrNotAllowed:         "these hosts may not reserve",
	ErrOverQuota:          "more than these hosts may reserve",
	ErrTerminated:         "terminated, because the path is overloaded",
	ErrMulticast:          "multicast sessions are not supported",
	ErrServiceUnsupported: `service unsupported; a gateway or a router takes guaranteed service with guaranteed = "controlled-load"`,
	ErrBadFlowspec:        "bad flowspec",
	ErrBadTspec:           "bad Tspec",
	ErrBadAdspec:          "bad ADSPEC",
	ErrUnseen:             "the ingress has seen no packet of the flow; they may have other ports, or be translated by NAT, or routed another way",
	ErrExcess:             "most of the flow's packets are not protected; they are faster or larger than it has booked",
	ErrUncounted:          "the egress counts few of the flow's packets; the core may drop or translate them, or clear their ECN bits",
}

// Informational reports whether the fault is only news, and has changed no state (RFC 2205 Appendix B, u = 1).
func (f Fault) Informational() bool {
	return f.Code == CodeNotify || (f.Code == CodeAdmission || f.Code == CodePreempted) && f.Value&0x1000 != 0
}

func (f Fault) Error() string {
	text, known := codeTexts[f.Code]
	if !known {
		text = fmt.Sprintf("error code %d", f.Code)
	}
	if detail, ok := faultTexts[f]; ok {
		return text + ": " + detail
	}
	if f.Value != 0 {
		return fmt.Sprintf("%s, value %#04x", text, f.Value)
	}
	return text
}
