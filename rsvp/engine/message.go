package engine

import (
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// message is a received packet with its objects sorted by purpose.
type message struct {
	Packet
	present classSet
	from    hop

	id          rsvp.ID
	ackDesired  bool
	session     rsvp.Session
	hop         rsvp.Hop
	refresh     time.Duration
	sender      netip.AddrPort
	tspec       rsvp.TokenBucket
	style       rsvp.Style
	scope       rsvp.Scope
	flowspec    rsvp.Object // the last
	descriptors []descriptor
	confirm     netip.Addr
	errorSpec   rsvp.ErrorSpec
	carried     []rsvp.Object

	// fault is why the message must be rejected (RFC 2205 §3.10), if it must.
	fault rsvp.Fault
}

// descriptor is a filter with the flowspec that applies to it, if any.
type descriptor struct {
	flowspec rsvp.Object
	sender   netip.AddrPort
}

// classSet holds classes below 32.
type classSet uint32

func setOf(classes ...rsvp.Class) (set classSet) {
	for _, c := range classes {
		set |= 1 << c
	}
	return set
}

var reductionClasses = setOf(rsvp.ClassMessageID, rsvp.ClassMessageAck, rsvp.ClassMessageList)

func (m *message) has(c rsvp.Class) bool { return m.present&setOf(c) != 0 }
func (m *message) rejected() bool        { return m.fault != rsvp.Fault{} }
func (m *message) identified() bool      { return m.id != rsvp.ID{} }
func (m *message) flow() rsvp.Flow       { return m.session.From(m.sender) }

func (m *message) sort(noReduction bool) {
	for _, object := range m.Message.Objects {
		kind := object.Kind()
		m.present |= setOf(kind.Class)
		if kind.Class == rsvp.ClassFlowspec {
			m.flowspec = object
		}
		if noReduction && reductionClasses&setOf(kind.Class) != 0 {
			m.reject(rsvp.CodeUnknownClass, kind)
			continue
		}
		switch o := object.(type) {
		case rsvp.Session:
			m.session = rsvp.Session{Dst: o.Dst, Protocol: o.Protocol}
		case rsvp.Hop:
			m.hop = o
		case rsvp.TimeValues:
			m.refresh = o.Refresh
		case rsvp.SenderTemplate:
			m.sender = o.Src
		case rsvp.SenderTspec:
			m.tspec = o.TokenBucket
		case rsvp.Style:
			m.style = o & 0xffffff // without the flags
		case rsvp.Scope:
			m.scope = o
		case rsvp.FilterSpec: // an omitted flowspec repeats the last (§3.1.4)
			m.descriptors = append(m.descriptors, descriptor{m.flowspec, o.Src})
		case rsvp.ResvConfirm:
			m.confirm = o.Receiver
		case rsvp.ErrorSpec:
			o.Room = m.errorSpec.Room
			m.errorSpec = o
		case rsvp.Room:
			m.sortRoom(o)
		case rsvp.MessageID:
			m.id, m.ackDesired = o.ID, o.AckDesired
		case rsvp.Adspec:
			m.carried = append(m.carried, object)
		case rsvp.Opaque:
			m.sortOpaque(o, kind)
		}
	}
}

// sortRoom passes on what looks like a Room but is in no error, and so another vendor's.
func (m *message) sortRoom(room rsvp.Room) {
	if kind := m.Message.Type; kind == rsvp.PathErr || kind == rsvp.ResvErr {
		m.errorSpec.Room = room
	} else {
		m.carried = append(m.carried, room)
	}
}

// appendError appends an ErrorSpec, and its Room if it has one.
func appendError(objects []rsvp.Object, spec rsvp.ErrorSpec) []rsvp.Object {
	if spec.Room == (rsvp.Room{}) {
		return append(objects, spec)
	}
	return append(objects, spec, spec.Room)
}

func (m *message) reject(code rsvp.Code, kind rsvp.Kind) {
	m.fault = rsvp.Fault{Code: code, Value: uint16(kind.Class)<<8 | uint16(kind.CType)}
}

// sortOpaque applies RFC 2205 §3.10.
func (m *message) sortOpaque(object rsvp.Opaque, kind rsvp.Kind) {
	switch class := kind.Class; {
	case class >= 192, class == rsvp.ClassPolicyData:
		m.carried = append(m.carried, object)
	case class >= 128, class == rsvp.ClassNull, class == rsvp.ClassIntegrity:
	case kind == rsvp.Flowspec{}.Kind(): // judged with its descriptor
		if flowspec, ok := object.Flowspec(); ok {
			m.flowspec = flowspec
		}
	case kind == rsvp.SenderTspec{}.Kind():
		tspec, ok := object.Flowspec()
		m.tspec, m.carried = tspec.TokenBucket, append(m.carried, object) // it goes on as it came
		if !ok || tspec.Service != rsvp.General {
			m.fault = rsvp.ErrBadTspec
		}
	case kind == rsvp.Adspec{}.Kind():
		m.fault = rsvp.ErrBadAdspec
	case class.Known():
		m.reject(rsvp.CodeUnknownCType, kind)
	default:
		m.reject(rsvp.CodeUnknownClass, kind)
	}
}

// required lists the objects that each type must have (§3.1.3 to §3.1.9).
var required = [256]classSet{
	rsvp.Path:     setOf(rsvp.ClassSession, rsvp.ClassHop, rsvp.ClassTimeValues, rsvp.ClassSenderTemplate, rsvp.ClassSenderTspec),
	rsvp.PathTear: setOf(rsvp.ClassSession, rsvp.ClassHop, rsvp.ClassSenderTemplate),
	rsvp.PathErr:  setOf(rsvp.ClassSession, rsvp.ClassErrorSpec, rsvp.ClassSenderTemplate),
	rsvp.Resv:     setOf(rsvp.ClassSession, rsvp.ClassHop, rsvp.ClassTimeValues, rsvp.ClassStyle),
	rsvp.ResvTear: setOf(rsvp.ClassSession, rsvp.ClassHop, rsvp.ClassStyle),
	rsvp.ResvErr:  setOf(rsvp.ClassSession, rsvp.ClassHop, rsvp.ClassErrorSpec, rsvp.ClassStyle),
	rsvp.ResvConf: setOf(rsvp.ClassSession, rsvp.ClassErrorSpec, rsvp.ClassResvConfirm, rsvp.ClassStyle),
	rsvp.Ack:      setOf(rsvp.ClassMessageAck),
	rsvp.Srefresh: setOf(rsvp.ClassMessageList),
}

// foreign reports whether the message is of a kind that this engine does not
// speak, such as RSVP-TE.
func (m *message) foreign() bool {
	return required[m.Message.Type] == 0 || m.has(rsvp.ClassSession) && !m.session.Dst.IsValid()
}

// solicits reports whether the message is an Ack of nothing with a session, by which a receiver says that it has started.
func (m *message) solicits() bool {
	return m.Message.Type == rsvp.Ack && m.has(rsvp.ClassSession) && !m.has(rsvp.ClassMessageAck)
}

// complete reports whether the message can be acted on, or at least answered.
func (m *message) complete() bool {
	need, dst := required[m.Message.Type], m.session.Dst.Addr()
	if dst.IsMulticast() {
		m.fault = rsvp.ErrMulticast
	}
	switch {
	case m.present&need != need:
	case m.has(rsvp.ClassSession) && (!unicast(dst) && !dst.IsMulticast() || m.session.Protocol == 0):
	case !unicast(m.Neighbour()):
	case m.has(rsvp.ClassTimeValues) && m.refresh == 0:
	default:
		// Only a Path or a Resv is answered with an error.
		return !m.rejected() || m.Message.Type == rsvp.Path || m.Message.Type == rsvp.Resv
	}
	return false
}

func unicast(a netip.Addr) bool {
	return a.IsGlobalUnicast() || a.IsLoopback() || a.IsLinkLocalUnicast()
}

// objectsOf returns the message's objects of the given classes, in their order.
func (m *message) objectsOf(classes ...rsvp.Class) (objects []rsvp.Object) {
	set := setOf(classes...)
	for _, o := range m.Message.Objects {
		if set&setOf(o.Kind().Class) != 0 {
			objects = append(objects, o)
		}
	}
	return objects
}

func sameObject(a, b rsvp.Object) bool    { return reflect.DeepEqual(a, b) }
func sameObjects(a, b []rsvp.Object) bool { return slices.EqualFunc(a, b, sameObject) }
