package config

import (
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/pcn"
)

// Warnings name the settings that are valid, but do nothing or contradict others.
type Warnings []string

// Add gives one about a key, if the condition holds.
func (w *Warnings) Add(condition bool, key, format string, args ...any) {
	if text := key + ": " + fmt.Sprintf(format, args...); condition && !slices.Contains(*w, text) {
		*w = append(*w, text)
	}
}

// ChangedKeys lists the keys of [control] that are not at their defaults.
func ChangedKeys(c lcg.Config) []string {
	own, _ := tomlfile.TableOf(c) // it has been read from such a table
	defaults, _ := tomlfile.TableOf(lcg.DefaultConfig())
	return slices.DeleteFunc(slices.Sorted(maps.Keys(own)), func(key string) bool { return reflect.DeepEqual(own[key], defaults[key]) })
}

// Control warns of the keys of a gateway's [control] that its other keys leave unused.
func (w *Warnings) Control(c lcg.Config) {
	changed := ChangedKeys(c)
	need := func(used bool, cure string, keys ...string) {
		for _, key := range keys {
			w.Add(!used && slices.Contains(changed, key), "control."+key, "has no effect without %s", cure)
		}
	}
	byLevel, scales := c.Admission == lcg.ControlledLoad || c.Admission == lcg.SingleMarking, c.Scaling != lcg.NoScaling
	estimatesLoad := c.Admission == lcg.ByLoad || c.Admission == lcg.AdmitAll
	need(c.Admission == lcg.ByLoad || c.Admission == lcg.ByMarks || scales, `admission = "load" or "marks"`, "threshold")
	need(estimatesLoad, `admission = "load"`, "steepness")
	need(estimatesLoad || c.PathLoad != lcg.Bottleneck, `admission = "load"`, "path_load")
	need(c.Admission == lcg.ByLoad && c.PathLoad == lcg.Gauge, `admission = "load" and path_load = "gauge"`, "last_resort")
	need(c.Admission != lcg.AdmitAll, "an admission test", "overbooking", "surge_wait")
	need(c.SurgeGuard || c.PathLoad == lcg.Gauge, "surge_guard", "surge_wait")
	need(scales, "scaling", "margin", "max_scale")
	need(byLevel, `admission = "cl" or "sm"`, "cle_limit")
	need(c.UsesPCN(), `admission = "cl" or "sm"`, "estimator", "weight", "memory", "half_life")
	need(c.Estimator == lcg.EWMA, `estimator = "ewma"`, "weight", "memory", "half_life")
	need(c.Termination != pcn.None, "termination", "termination_delay")
	need(c.Termination != pcn.None, "termination", "max_priority")
	need(c.Termination == pcn.PerFlow || c.Termination == pcn.PerAggregate, `termination = "flow" or "aggregate"`, "aggressiveness")
	need(c.Termination == pcn.MeasuredRate || c.Termination == pcn.PerAggregate, `termination = "mrt" or "aggregate"`, "termination_order")
	need(c.Termination == pcn.MeasuredRate && c.Admission == lcg.SingleMarking, `admission = "sm" and termination = "mrt"`, "supportable_ratio")
}

// Link warns of a link's own keys.
func (w *Warnings) Link(key string, l *Link) {
	if m := excessMeter(l.settings()); m != nil {
		w.Add(m.Reduction == pcn.NoReduction && m.Pace != pcn.DefaultPace, key+".aqm", "aggressiveness and termination_delay have no effect here without reduction")
	}
	w.Add(l.IsStock() && l.Buffer != (Buffer{}).resolved(l.Rate), key+".buffer", "has no effect on a qdisc of Linux; give that its own limit")
	w.Add(l.Unshaped() && l.Scheme() != "droptail", key+".shape", "is false, so nothing here keeps other traffic from crowding out reserved packets; have the interface's own qdisc send those first, by their DSCP")
	_, isLBM := l.settings().(*dqm.LBM)
	w.Add(isLBM && l.Buffer.Packets > 0, key+".buffer", "counts packets, but lbm keeps room for reserved traffic in bytes, so small packets of other traffic can crowd it out; give it in bytes or as a time")
}

func excessMeter(scheme Scheme) *pcn.ExcessMeter {
	switch m := scheme.(type) {
	case *pcn.Excess:
		return &m.ExcessMeter
	case *pcn.Both:
		return &m.ExcessMeter
	}
	return nil
}

// Suits reports whether a link's marks are those that the gateways admit by, and which schemes' would be.
func (l *Link) Suits(admission lcg.Admission) (suits bool, wanted string) {
	scheme := l.Scheme()
	switch admission {
	case lcg.ByLoad:
		return scheme == "lbm", "lbm"
	case lcg.ByMarks:
		return !slices.Contains([]string{"droptail", "threshold", "ramp"}, scheme), "a scheme that sets CE, such as red"
	case lcg.ControlledLoad:
		return slices.Contains([]string{"threshold", "ramp", "pcn", "excess"}, scheme), "threshold, ramp or pcn"
	case lcg.SingleMarking:
		return scheme == "excess", "excess"
	}
	return true, ""
}

// CoreLink warns of a link in the domain whose marks the gateways misread.
func (w *Warnings) CoreLink(key string, l *Link, c lcg.Config) {
	suits, wanted := l.Suits(c.Admission)
	w.Add(!suits && l.Scheme() != "droptail", key+".aqm", "is %s, but admission = %q needs the marks of %s, so the gateways misjudge this link", l.Scheme(), c.Admission, wanted)
	if m, ok := l.settings().(*dqm.LBM); ok && (c.Admission == lcg.ByLoad || c.Scaling != lcg.NoScaling) {
		w.Add(m.Steepness != c.Steepness, key+".aqm.steepness", "is %v, but control.steepness is %v, so the gateways misread its marks; set both alike", m.Steepness, c.Steepness)
	}
	w.Termination(key, l, c.Termination)
}

// Termination warns of a link whose marks would have a method end too many flows, or too few.
func (w *Warnings) Termination(key string, l *Link, method pcn.Method) {
	if method == pcn.None {
		return
	}
	m := excessMeter(l.settings())
	if m == nil {
		setsCE, _ := l.Suits(lcg.ByMarks)
		w.Add(setsCE, key+".aqm", "is %s, whose every mark termination = %q takes for overload; use excess or pcn", l.Scheme(), method)
		return
	}
	w.Add(method == pcn.FirstMark && m.Reduction == pcn.NoReduction, key+".aqm.reduction", `is "none", so termination = "mfr" ends nearly every flow; set it to "proportional"`)
	w.Add(method != pcn.FirstMark && m.Reduction != pcn.NoReduction, key+".aqm.reduction", `hides most of an overload from termination = %q; it is for "mfr"`, method)
}

// MetersExcess reports whether the link's marks can end flows.
func (l *Link) MetersExcess() bool { return excessMeter(l.settings()) != nil }

// Warn returns the warnings about a daemon's file, given the gateways that are in its domain.
func Warn(file File, gateways map[string]*Gateway) (w Warnings) {
	var links Links
	switch f := file.(type) {
	case *Gateway:
		links = f.Links
		w.Control(f.Control)
		for _, name := range f.Core {
			if links[name] != nil {
				w.CoreLink("link."+name, links[name], f.Control)
			}
		}
		for _, name := range slices.Sorted(maps.Keys(gateways)) {
			w.sameClass("control.dscp", f.Control.DSCP, name, gateways[name])
		}
	case *Node:
		links = f.Links
		for _, name := range slices.Sorted(maps.Keys(gateways)) {
			w.sameClass("dscp", f.DSCP, name, gateways[name])
			for _, link := range f.Interfaces() {
				w.CoreLink("link."+link, links[link], gateways[name].Control)
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(links)) {
		w.Link("link."+name, links[name])
	}
	return w
}

func (w *Warnings) sameClass(key string, dscp *uint8, name string, g *Gateway) {
	w.Add(!reflect.DeepEqual(dscp, g.Control.DSCP), key, "differs from control.dscp in %s; a domain controls one class", name)
}
