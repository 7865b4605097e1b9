package atbr

import "github.com/loadgate/loadgate/ecn"

// Excess is what happens to packets beyond the token bucket.
type Excess string

// The treatments of §3.2.2.
const (
	Demote Excess = "demote" // forward as best effort
	Drop   Excess = "drop"
)

// Treat returns the codepoint that a packet of an admitted flow enters the
// domain with, and whether it enters at all.
func (e Excess) Treat(conforms bool) (c ecn.Codepoint, forward bool) {
	if conforms {
		return ecn.ECT0, true
	}
	return ecn.NotECT, e != Drop
}
