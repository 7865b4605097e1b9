package pcn

import (
	"math/rand/v2"
	"slices"

	"github.com/loadgate/loadgate/units"
)

// Choose is measured rate termination (RFC 6661 §3.3.2). It returns the flows to
// end so that the rest send no more than sustainable, given each one's measured Rate.
func Choose(flows []Flow, sustainable units.Rate, order Order, rng *rand.Rand) (victims []Flow) {
	flows = slices.Clone(flows)
	rng.Shuffle(len(flows), func(i, j int) { flows[i], flows[j] = flows[j], flows[i] })
	slices.SortStableFunc(flows, order.before)
	excess := -sustainable
	for _, f := range flows {
		excess += f.Rate
	}
	for _, f := range flows {
		// Ending a flow for less than a tenth of it would be ending it for an error of measurement.
		if f.Rate > 0 && excess > f.Rate/10 {
			victims, excess = append(victims, f), excess-f.Rate
		}
	}
	return victims
}
