package rsvp

import (
	"fmt"
	"net/netip"

	"github.com/loadgate/loadgate/units"
)

// Room says what a refused request could have had. It follows an ErrorSpec, in
// a vendor-private class that other nodes pass on (RFC 3936 §2.2).
type Room struct {
	Enterprise uint32
	// Link is the address of the interface that lacks room; it is unspecified if that has none.
	Link netip.Addr
	// Rate and Depth are the largest token bucket that would have been admitted.
	Rate  units.Rate
	Depth units.Size
}

const cTypeRoom = 'L'

// Kind implements Object.
func (Room) Kind() Kind { return Kind{ClassRoom, cTypeRoom} }

func (r Room) appendBody(b []byte) []byte {
	link := r.Link.As16()
	return be.AppendUint64(be.AppendUint64(append(be.AppendUint32(b, r.Enterprise), link[:]...), uint64(r.Rate)), uint64(r.Depth))
}

func parseRoom(b []byte) (r Room, ok bool) {
	if len(b) != 36 {
		return r, false
	}
	return Room{be.Uint32(b), netip.AddrFrom16([16]byte(b[4:])).Unmap(), units.Rate(be.Uint64(b[20:])), units.Size(be.Uint64(b[28:]))}, true
}

func (r Room) String() string {
	link := "a link with no address"
	if !r.Link.IsUnspecified() {
		link = "the link from " + r.Link.String()
	}
	if r.Rate <= 0 {
		return link + " has no room"
	}
	return fmt.Sprintf("%s has room for %s, with a burst of %s", link, r.Rate.Rounded(), r.Depth.Rounded())
}
