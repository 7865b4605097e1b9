package rsvp

// ReducesRefresh is the header flag of a node that takes Bundle, MESSAGE_ID and
// Srefresh (RFC 2961 §2).
const ReducesRefresh = 0x01

// ID names a message. The Epoch has 24 bits, and is new each time its sender starts.
type ID struct{ Epoch, Number uint32 }

// Before reports whether id is the older of two from one sender, allowing for
// wrap-around (RFC 2961 §4.5). Those of different epochs have no order.
func (id ID) Before(other ID) bool {
	return id.Epoch == other.Epoch && int32(other.Number-id.Number) > 0
}

func (id ID) append(b []byte, flags uint8) []byte {
	return appendWords(b, uint32(flags)<<24|id.Epoch&0xffffff, id.Number)
}

// MessageID gives a message its ID (§4.2).
type MessageID struct {
	ID
	AckDesired bool
}

// Kind implements Object.
func (MessageID) Kind() Kind { return Kind{ClassMessageID, 1} }

func (m MessageID) appendBody(b []byte) []byte {
	if m.AckDesired {
		return m.append(b, 1)
	}
	return m.append(b, 0)
}

// MessageAck says that a message has arrived or, if Negative, that a summary
// refresh named a message that is not known (§4.3).
type MessageAck struct {
	ID
	Negative bool
}

// Kind implements Object.
func (a MessageAck) Kind() Kind {
	if a.Negative {
		return Kind{ClassMessageAck, 2}
	}
	return Kind{ClassMessageAck, 1}
}

func (a MessageAck) appendBody(b []byte) []byte { return a.append(b, 0) }

// MessageList refreshes the state that these messages made (§5.1).
type MessageList struct {
	Epoch   uint32
	Numbers []uint32
}

// Kind implements Object.
func (MessageList) Kind() Kind { return Kind{ClassMessageList, 1} }

func (l MessageList) appendBody(b []byte) []byte {
	return appendWords(appendWords(b, l.Epoch&0xffffff), l.Numbers...)
}

func parseReduction(kind Kind, b []byte) (Object, bool) {
	if len(b) < 8 || len(b) > 8 && kind.Class != ClassMessageList {
		return nil, false
	}
	id := ID{be.Uint32(b) & 0xffffff, be.Uint32(b[4:])}
	switch kind.Class {
	case ClassMessageID:
		return MessageID{id, b[0]&1 != 0}, true
	case ClassMessageAck:
		return MessageAck{id, kind.CType == 2}, true
	}
	return MessageList{id.Epoch, parseWords(b[4:])}, true
}
