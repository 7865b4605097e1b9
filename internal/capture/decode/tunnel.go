package decode

import (
	"fmt"
	"net/netip"

	"github.com/loadgate/loadgate/rsvp"
)

// The objects of RSVP-TE (RFC 3209, 3473 and 4875). loadgate only passes them on, but
// they are most of the RSVP in any router's capture.
const (
	classLabel, classLabelRequest, classExplicitRoute, classRecordRoute, classHello rsvp.Class = 16, 19, 20, 21, 22
	classSubLSP, classRestart, classSessionAttribute                                rsvp.Class = 50, 131, 207

	cTypeTunnel, cTypeMultipointSender, cTypeMultipointSession = 7, 12, 13
)

var tunnelClasses = map[rsvp.Class]string{
	classLabel: "LABEL", classLabelRequest: "LABEL_REQUEST", classExplicitRoute: "EXPLICIT_ROUTE", classRecordRoute: "RECORD_ROUTE",
	classHello: "HELLO", classSubLSP: "S2L_SUB_LSP", classRestart: "RESTART_CAP", classSessionAttribute: "SESSION_ATTRIBUTE",
}

func ipv4(b []byte) netip.Addr { return netip.AddrFrom4([4]byte(b)) }

// tunnelFields returns nil for an object that it does not know.
func tunnelFields(o rsvp.Opaque) Fields {
	b := o.Body
	is := func(class rsvp.Class, cType uint8, size int) bool {
		return o.Class == class && o.CType == cType && len(b) == size
	}
	switch {
	case is(rsvp.ClassSession, cTypeTunnel, 12):
		return Fields{field("address", ipv4(b)), field("tunnel_id", be.Uint16(b[6:])), field("extended_tunnel_id", ipv4(b[8:]))}
	case is(rsvp.ClassSenderTemplate, cTypeTunnel, 8), is(rsvp.ClassFilterSpec, cTypeTunnel, 8):
		return Fields{field("address", ipv4(b)), field("lsp_id", be.Uint16(b[6:]))}
	case is(rsvp.ClassSession, cTypeMultipointSession, 12):
		return Fields{field("p2mp_id", be.Uint32(b)), field("tunnel_id", be.Uint16(b[6:])), field("extended_tunnel_id", ipv4(b[8:]))}
	case is(rsvp.ClassSenderTemplate, cTypeMultipointSender, 16), is(rsvp.ClassFilterSpec, cTypeMultipointSender, 16):
		return Fields{field("tunnel_sender", ipv4(b)), field("lsp_id", be.Uint16(b[6:])), field("sub_group_originator", ipv4(b[8:])), field("sub_group_id", be.Uint16(b[14:]))}
	case is(classSubLSP, 1, 4):
		return Fields{field("address", ipv4(b))}
	case is(classLabel, 1, 4):
		return Fields{field("label", be.Uint32(b))}
	case is(classLabelRequest, 1, 4):
		return Fields{field("l3pid", be.Uint16(b[2:]))}
	case is(classHello, 1, 8), is(classHello, 2, 8):
		return Fields{field("source_instance", be.Uint32(b)), field("destination_instance", be.Uint32(b[4:]))}
	case is(classRestart, 1, 8):
		return Fields{field("restart_ms", be.Uint32(b)), field("recovery_ms", be.Uint32(b[4:]))}
	case is(classExplicitRoute, 1, len(b)), is(classRecordRoute, 1, len(b)):
		return routeFields(b)
	case is(classSessionAttribute, cTypeTunnel, len(b)) && len(b) >= 4 && len(b) >= 4+int(b[3]):
		return Fields{field("setup_priority", b[0]), field("hold_priority", b[1]), field("flags", b[2]), field("tunnel_name", string(b[4:4+int(b[3])]))}
	}
	return nil
}

func routeFields(b []byte) Fields {
	const ipv4Prefix, label = 1, 3
	hops := []string{}
	for ; len(b) > 0; b = b[b[1]:] {
		if len(b) < 4 || b[1] < 4 || int(b[1]) > len(b) {
			return nil
		}
		switch kind := b[0] & 0x7f; {
		case kind == ipv4Prefix && b[1] == 8:
			hops = append(hops, fmt.Sprintf("%v/%d", ipv4(b[2:]), b[6]))
		case kind == label && b[1] == 8:
			hops = append(hops, fmt.Sprint("label:", be.Uint32(b[4:])))
		default:
			hops = append(hops, fmt.Sprintf("%x", b[:b[1]]))
		}
	}
	return Fields{field("hops", hops)}
}
