package scenario

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/probe"
)

// Warnings names the settings that do nothing, or that contradict others.
func (s *Scenario) Warnings() []string {
	w := slices.Clone(s.remarks)
	s.warnOfControl(&w)
	for _, port := range s.Network.Links {
		s.warnOfLink(&w, port)
	}
	for _, t := range s.Classes {
		t.warnOfSource(&w)
		t.warnOfTimes(&w, s)
		t.warnOfRequests(&w, s)
		s.warnOfWay(&w, t)
	}
	s.warnOfEvents(&w)
	divides := slices.ContainsFunc(slices.Concat(s.RoutesAt(0)...), func(ways []*Port) bool { return len(ways) > 1 })
	w.Add(s.Multipath && !divides && len(s.Timeline) == 0, "multipath", "has no effect, since no two ways are equally short")
	return w
}

func (s *Scenario) warnOfControl(w *config.Warnings) {
	// Hosts use these too.
	used, without := []string{"admission", "refresh", "refresh_reduction", "dscp"}, "gateways"
	if slices.ContainsFunc(s.Classes, func(t *Traffic) bool { return t.Termination == pcn.PerFlow }) {
		used = append(used, "aggressiveness", "termination_delay")
	}
	c := s.Control
	switch {
	case c.Admission == lcg.IntServ:
		used, without = append(used, "threshold", "max_flows"), `gateways, whose place routers take under admission = "intserv"`
	case len(s.Gateways) > 0:
		if slices.Contains(used, "aggressiveness") {
			c.Pace = pcn.DefaultPace
		}
		w.Control(c)
		return
	}
	for _, key := range config.ChangedKeys(c) {
		w.Add(!slices.Contains(used, key), "control."+key, "has no effect without %s", without)
	}
}

func (s *Scenario) warnOfLink(w *config.Warnings, port *Port) {
	l, key := port.Link, "link."+port.Link.Name
	if s.IsRouter(port.Node) {
		w.Add(l.Buffer.Packets > 0, key+".buffer", "counts packets, but a router's queues count bytes; it holds %v", l.Buffer.Size())
		w.Add(l.Scheme() != "droptail", key+".aqm", `has no effect under admission = "intserv", where routers schedule each flow`)
		return
	}
	w.Link(key, &l.Link)
	crossing := slices.DeleteFunc(slices.Clone(s.Classes), func(t *Traffic) bool { return !slices.Contains(t.Path, port) })
	routesStay := !s.Multipath && len(s.Timeline) == 0
	w.Add(len(crossing) == 0 && routesStay && port.Peer.Link == nil, key, "limits only the way from %s to %s, which no traffic takes; swap from and to, or remove it", l.From, l.To)
	small := slices.ContainsFunc(crossing, func(t *Traffic) bool { return t.Packet < config.FullPacket })
	w.Add(l.Buffer.Packets > 0 && small && slices.Contains([]string{"pi", "rem", "vq", "avq", "threshold", "ramp", "excess", "pcn"}, l.Scheme()), key+".buffer",
		"counts packets, but %s goes by bytes, and its defaults take each packet for %v; smaller ones fill the buffer before it acts", l.Scheme(), config.FullPacket)
}

func (t *Traffic) warnOfSource(w *config.Warnings) {
	only := func(set bool, key string, sources ...Source) {
		w.Add(set && !slices.Contains(sources, t.Source), t.key(key), "has no effect on source = %q; it is for %q", t.Source, sources)
	}
	udp := []Source{CBR, OnOff, Pareto, Greedy, Gamma, Trace}
	only(t.On != 0, "on", OnOff, Pareto)
	only(t.Off != 0, "off", OnOff, Pareto)
	only(t.Hurst != 0, "hurst", Pareto)
	only(t.Sources != 0, "sources", Pareto)
	only(t.CV != 0, "cv", Gamma)
	only(t.Trace != "", "trace", Trace)
	only(t.TraceFlow != "", "trace_flow", Trace)
	only(t.Jitter != 0, "jitter", udp...)
	only(t.PacketCV != 0, "packet_cv", udp...)
	only(t.SizeCV != 0, "size_cv", TCP)
	only(t.Window != 0, "window", TCP, Web)
	only(t.InitialWindow != 0, "initial_window", TCP, Web)
	only(t.SACK, "sack", TCP, Web)
	only(t.Congestion != "", "congestion", TCP, Web)
	only(t.Stack != "", "tcp_stack", TCP, Web)
	w.Add(t.ECT != nil && !*t.ECN, t.key("ect"), "has no effect with ecn = false")
	w.Add(t.Admit == ByProbe && t.ECT != nil && *t.ECT == 1, t.key("ect"), "is 1, which a probe takes for PCN's mark, so every probe is refused")
	w.Add(t.Congestion == "dctcp" && !*t.ECN, t.key("ecn"), "is false, so dctcp is no more than reno")
	w.Add(t.Stack != "" && t.IsTCP() && (t.Congestion != Reno || t.SACK), t.key("tcp_stack"), "has no effect on %s with SACK, which has Linux's constants", t.Congestion)
	w.Add(t.PacketMin != 0 && t.PacketCV == 0, t.key("packet_min"), "has no effect without packet_cv")
	w.Add(t.PacketCV != 0 && t.Source == Trace, t.key("packet_cv"), "replaces the sizes of the trace; remove it")
	w.Add(t.SizeCV != 0 && t.Size == 0 && t.Source == TCP, t.key("size_cv"), "has no effect without size")
	w.Add(t.HoldCV != 0 && t.Holding != Lognormal, t.key("hold_cv"), `has no effect without holding = "lognormal"`)
	w.Add(t.IsTCP() && t.Rate != 0, t.key("rate"), "does not limit TCP, which finds its own, and only stands in for reserve; write that, or remove it")
}

func (t *Traffic) warnOfTimes(w *config.Warnings, s *Scenario) {
	w.Add(t.Start >= s.Duration, t.key("start"), "is %v, when the run (%v) is over, so no flow starts", t.Start, s.Duration)
	w.Add(t.Stop != 0 && t.Every == 0, t.key("stop"), "has no effect without every; it ends arrivals, and hold ends flows")
	w.Add(t.Stop > s.Duration, t.key("stop"), "has no effect, since the run ends first, at %v", s.Duration)

	last := cmp.Or(t.Stop, s.Duration)
	if t.Count > 0 && t.Arrivals == Fixed {
		last = min(last, t.Start+time.Duration(min(float64(t.Count-1)*float64(t.Every), float64(MaxDuration))))
	}
	canRefuse := t.Admit == ByProbe || t.Reserves() && s.Control.Admission != lcg.AdmitAll && len(s.speakers(t)) > 0
	allFit := t.Count == 1 || t.Count > 0 && float64(t.Count)*float64(t.Reserve) <= s.Control.Threshold*float64(t.slowestLink())
	w.Add(canRefuse && !allFit && t.Retry == 0 && last < s.Warmup, t.key(""),
		"all its requests fall into the warm-up (%v), so its blocking is not measured; shorten warmup, or spread them with every", s.Warmup)
}

func (t *Traffic) warnOfRequests(w *config.Warnings, s *Scenario) {
	idle := func(set bool, key string) { w.Add(set, t.key(key), "has no effect with admit = %q", t.Admit) }
	idle(t.Admit == Unasked && t.Reserve != t.Rate, "reserve")
	idle(t.Admit == Unasked && t.Retry != 0, "retry")
	idle(!t.Reserves() && t.Burst != 0, "burst")
	w.Add(t.Priority != 0 && (t.Admit != ByRSVP || s.Control.Termination == pcn.None && !t.Termination.ByMarks()), t.key("priority"), "has no effect without a reservation and termination")
	w.Add(t.Priority > s.Control.MaxPriority && s.Control.Termination != pcn.None, t.key("priority"), "counts as %d, which is control.max_priority", s.Control.MaxPriority)
	w.Add(t.Admit == ByProbe && t.Probe.Method == probe.ECN && !*t.ECN, t.key("ecn"), `is false, but probes with method = "ecn" are then always refused`)
	w.Add(t.Termination.ByMarks() && !*t.ECN, t.key("ecn"), "is false, so its receiver sees no marks to end flows by")
}

// warnOfWay looks at what a class meets between its hosts.
func (s *Scenario) warnOfWay(w *config.Warnings, t *Traffic) {
	if s.Control.Admission == lcg.IntServ {
		w.Add(t.Reserves() && len(s.speakers(t)) == 0, t.key(""), "its reservations pass no router, so all are admitted and none is protected")
		return
	}
	enters := slices.IndexFunc(t.Path, func(p *Port) bool { return p.Core })
	leaves := slices.IndexFunc(t.Path, func(p *Port) bool { return p.Peer.Core })
	dscp, _ := t.Marking()
	switch {
	case t.Termination.ByMarks():
		s.warnOfEnding(w, t, t.Path, t.Termination)
	case !t.Reserves():
		s.warnOfStrangers(w, t, enters)
	case enters < 0:
		w.Add(true, t.key(""), `its reservations pass no ingress gateway, so all are admitted and none is protected; send it through one, or set admit = "none"`)
	case leaves < enters:
		w.Add(true, t.key(""), "its reservations leave the domain by no gateway, so nobody reports the load on their way; put one before %s", t.To)
	case !s.Control.Classify && !s.Control.Controls(dscp):
		w.Add(true, t.key("dscp"), "is not control.dscp, so its packets are not protected")
	default:
		exceeds := t.Reserve < t.Rate && (t.Source == CBR || t.Source == Gamma) && s.Control.Scaling == lcg.NoScaling
		w.Add(exceeds, t.key("reserve"), "is less than rate, so a part of its packets is not protected")
		s.warnOfDomain(w, t, t.Path[enters:leaves+1])
	}
}

// warnOfStrangers finds ECT that reaches the domain's links without passing a gateway.
func (s *Scenario) warnOfStrangers(w *config.Warnings, t *Traffic, enters int) {
	dscp, c := t.Marking()
	for i, port := range t.Path {
		shared := slices.ContainsFunc(s.Classes, func(other *Traffic) bool { return other.Reserves() && slices.Contains(other.Path, port) })
		if port.Link != nil && port.Link.Scheme() == "lbm" && shared && (enters < 0 || i < enters) {
			w.Add(c.Capable() && s.Control.Controls(dscp), t.key("ecn"), "is on, and no gateway clears it before link %s, which takes this traffic for reserved; set ecn = false", port.Link.Name)
		}
	}
}

func (s *Scenario) warnOfDomain(w *config.Warnings, t *Traffic, inside []*Port) {
	var guard *Link // the slowest that tells its load
	for _, l := range linksOf(inside) {
		w.CoreLink("link."+l.Name, &l.Link, s.Control)
		if suits, _ := l.Suits(s.Control.Admission); suits && (guard == nil || l.Rate < guard.Rate) {
			guard = l
		}
	}
	if s.Control.Termination != pcn.None {
		s.warnOfEnding(w, t, inside, s.Control.Termination)
	}
	if s.Control.Admission == lcg.AdmitAll {
		return
	}
	for _, l := range linksOf(t.Path) {
		if guard != nil && float64(l.Rate) >= float64(guard.Rate)*s.Control.Threshold {
			continue
		}
		_, wanted := l.Suits(s.Control.Admission)
		within := slices.Contains(linksOf(inside), l)
		w.Add(within && l.Scheme() == "droptail", "link."+l.Name+".aqm", "is droptail, which tells the gateways nothing, so they can overfill this link; admission = %q needs %s", s.Control.Admission, wanted)
		w.Add(!within, "link."+l.Name, "lies outside the domain, so the gateways can overfill it with the flows of %s", t.Name)
	}
}

func (s *Scenario) warnOfEnding(w *config.Warnings, t *Traffic, way []*Port, method pcn.Method) {
	links := linksOf(way)
	for _, l := range links {
		w.Termination("link."+l.Name, &l.Link, method)
	}
	metered := slices.ContainsFunc(links, func(l *Link) bool { return l.MetersExcess() })
	w.Add(!metered && !s.Multipath && len(s.Timeline) == 0, t.key(""), "no link on its way has the scheme excess or pcn, which termination = %q needs", method)
}

func linksOf(way []*Port) (links []*Link) {
	for _, port := range way {
		if port.Link != nil {
			links = append(links, port.Link)
		}
	}
	return links
}

func (s *Scenario) warnOfEvents(w *config.Warnings) {
	for _, name := range slices.Sorted(maps.Keys(s.Events)) {
		e, key := s.Events[name], "event."+name
		w.Add(e.At >= s.Duration, key+".at", "is %v, when the run (%v) is over", e.At, s.Duration)
		w.Add(e.State != "" && (e.State == Down) == s.downAt(e.At - 1)[e.Port], key+".state", "has no effect, since the link is %s already", e.State)
		w.Add(e.Rate != 0 && e.Rate == s.LinkAt(e.Port, e.At-1).Rate, key+".rate", "has no effect, since the link has that rate already")
	}
}

// key returns the dotted path of one of the class's keys, or of the class itself.
func (t *Traffic) key(name string) string {
	if name == "" {
		return "traffic." + t.Name
	}
	return "traffic." + t.Name + "." + name
}
