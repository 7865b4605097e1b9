package config

import (
	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/units"
)

// assumedWire is what a link's settings are checked for, until its interface's speed is known.
const assumedWire = 10 * units.Gbit

// Unshaped reports whether the link leaves its interface's qdisc alone.
func (l *Link) Unshaped() bool { return l.Shaped != nil && !*l.Shaped }

// TakesWiresRate reports whether its rate is to be its interface's speed.
func (l *Link) TakesWiresRate() bool { return l.Unshaped() && l.Rate == 0 }

// At returns the link with a rate, and with the defaults for that.
func (l *Link) At(rate units.Rate) (*Link, error) {
	at := *l
	at.Rate = rate
	return &at, at.Validate()
}

// checkUnshaped allows only the schemes that are known to need no queue. Any other could find it always empty, and never mark.
func (l *Link) checkUnshaped(scheme Scheme) error {
	if !l.Unshaped() {
		return nil
	}
	switch s := scheme.(type) {
	case *dqm.LBM:
		return setting.Require(!s.Priority, "aqm.priority", "needs the link's queue, which shape = false leaves alone; remove one of the two")
	case *aqm.DropTail, *aqm.VQ, *aqm.AVQ, *pcn.Threshold, *pcn.Excess, *pcn.Both:
		return nil
	}
	return setting.Errorf("aqm", "is %s, which may need the link's queue, but shape = false leaves that alone; use lbm, vq, avq or a meter of PCN", l.Scheme())
}
