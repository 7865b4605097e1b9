// Package ecn names the two ECN bits of the IP header (RFC 3168 §5).
package ecn

// Codepoint is a value of the ECN field.
type Codepoint uint8

// Inside a load-controlled domain, ECT0 says that a packet is reserved, and CE
// that it is reserved and has been marked.
const (
	NotECT Codepoint = 0b00
	ECT1   Codepoint = 0b01
	ECT0   Codepoint = 0b10
	CE     Codepoint = 0b11
)

// Capable reports whether a packet with c may be marked instead of dropped.
func (c Codepoint) Capable() bool { return c != NotECT }

func (c Codepoint) String() string {
	return [...]string{"not-ECT", "ECT(1)", "ECT(0)", "CE"}[c&0b11]
}
