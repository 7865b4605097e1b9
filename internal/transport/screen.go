package transport

import (
	cryptorand "crypto/rand"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/internal/transport/integrity"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// maxAllowances bounds what forged addresses can claim. Beyond it all start anew.
const maxAllowances = 1 << 14

// screen is what decides which messages the state machine sees.
type screen struct {
	received   rsvp.Message
	keyring    *integrity.Keyring
	allowances map[payer]*atbr.Bucket // a message counts as a byte
	recent     []signed               // oldest first
}

// payer is whose allowance a message takes from. It goes by nothing that the message
// says, and a peer's ECT keeps that peer's apart from a forger's.
type payer struct {
	source netip.Addr
	iface  int
	ect    bool
}

func newScreen(keys *integrity.File) screen {
	var seed [32]byte
	_, _ = cryptorand.Read(seed[:]) // it never fails
	return screen{keyring: integrity.NewKeyring(keys, rand.New(rand.NewChaCha8(seed))), allowances: map[payer]*atbr.Bucket{}}
}

// Reconfigure changes the keys and the limit on each source's rate.
func (c *Conn) Reconfigure(keys *integrity.File, maxRate int) {
	c.keyring.SetKeys(keys)
	c.options.MaxRate = maxRate
	clear(c.allowances)
}

// admit parses a datagram, and reports whether the state machine should have it.
// The others are only counted, since RSVP does not answer them (RFC 2205 Appendix B).
func (c *Conn) admit(now time.Duration, d *datagram) bool {
	if packet, passes := d.passing(c.routes.get); passes {
		if packet != nil {
			c.raw.write(packet, d.Dst, exit{}, false)
		}
		return false
	}
	if d.partial && !c.reassemble(now, d) {
		return false
	}
	d.Message = &c.received
	if c.received.UnmarshalBinary(d.Raw) != nil {
		return c.drop(&c.counters.Malformed, "malformed", d)
	}
	if d.udpFrom.IsValid() && !c.unwrap(d) {
		return false
	}
	if d.Message.Foreign() && c.options.Transit {
		// It is only relayed, and its integrity is for its own next hop to judge.
		d.Message.Objects = slices.DeleteFunc(d.Message.Objects, func(o rsvp.Object) bool { _, opaque := o.(rsvp.Opaque); return !opaque })
		return !d.udpFrom.IsValid()
	}
	if !c.keyring.Empty() && !c.authentic(now, d) {
		return false
	}
	// After the check, so that nobody else can use up a source's allowance.
	if !c.within(now, payer{d.Src, d.Interface, d.ECN.Capable()}) {
		return c.drop(&c.counters.TooFast, "too_fast", d)
	}
	if d.udpFrom.IsValid() && c.options.Transit {
		c.udp.note(now, d.udpFrom)
	}
	return !isBareHello(d.Message)
}

// drop counts a message, and returns false.
func (c *Conn) drop(counter *uint64, reason string, d *datagram) bool {
	*counter++
	if c.options.Dropped != nil {
		c.options.Dropped(reason, d.Src, d.Interface)
	}
	return false
}

func (c *Conn) within(now time.Duration, from payer) bool {
	if c.options.MaxRate == 0 {
		return true
	}
	allowance := c.allowances[from]
	if allowance == nil {
		if len(c.allowances) >= maxAllowances {
			clear(c.allowances)
		}
		allowance = new(atbr.NewBucket(now, atbr.Spec{Rate: units.Rate(8 * c.options.MaxRate), Depth: units.Size(c.options.MaxRate)}))
		c.allowances[from] = allowance
	}
	return allowance.Conforms(now, 1, 1)
}
