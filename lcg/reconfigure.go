package lcg

import (
	"cmp"
	"maps"
	"reflect"
	"slices"

	"github.com/loadgate/loadgate/internal/base/setting"
)

// Fixed returns the keys in which next differs that a running Gateway cannot
// change, since its data path or its engine was made with them.
func (c Config) Fixed(next Config) []string {
	changed := map[string]bool{
		"window": c.Window != next.Window, "max_age": c.MaxAge != next.MaxAge, "excess": c.Excess != next.Excess,
		"max_flows": c.MaxFlows != next.MaxFlows, "dscp": !reflect.DeepEqual(c.DSCP, next.DSCP), "termination": c.Termination != next.Termination,
		"termination_order": c.TerminationOrder != next.TerminationOrder, "classify": c.Classify != next.Classify,
		"refresh": c.Refresh != next.Refresh, "refresh_reduction": c.RefreshReduction != next.RefreshReduction,
	}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(changed)), func(key string) bool { return !changed[key] })
}

// Reconfigure changes the settings, and keeps every reservation.
func (g *Gateway) Reconfigure(next Config) error {
	fixed := append(g.config.Fixed(next), "")
	if err := cmp.Or(next.Validate(), setting.Require(fixed[0] == "", fixed[0], "cannot change while the gateway runs")); err != nil {
		return err
	}
	g.config = next
	for _, p := range g.peers {
		p.terminator.Pace = next.Pace
	}
	return nil
}
