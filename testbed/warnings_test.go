package testbed

import (
	"slices"
	"strings"
	"testing"
)

func TestWarnings(t *testing.T) {
	const link, voice = "link.bottleneck.", "traffic.voice."
	for _, c := range []struct{ scenario, set, want string }{
		{"voice", link + "aqm.steepness=8", link + "aqm.steepness: is 8, but control.steepness is 4"},
		{"voice", link + "aqm=red", link + `aqm: is red, but admission = "load" needs the marks of lbm`},
		{"voice", link + "aqm=droptail", link + "aqm: is droptail, which tells the gateways nothing"},
		{"voice", "control.admission=cl & control.threshold=0.5", "control.threshold: has no effect without"},
		{"voice", "control.admission=cl", link + `aqm: is lbm, but admission = "cl" needs`},
		{"voice", "control.margin=0.1", "control.margin: has no effect without scaling"},
		{"voice", "control.cle_limit=0.1", "control.cle_limit: has no effect"},
		{"voice", "control.admission=intserv", link + "aqm: has no effect"},
		{"voice", link + "buffer=100p", link + "buffer: counts packets, but lbm"},
		{"voice", `hosts=["alice","bob","carol"] & link.side={from="carol", to="core", delay="1ms"} & ` + voice + "from=carol", "traffic.voice: its reservations pass no ingress"},
		{"voice", `hosts=["alice","bob","carol"] & link.side={from="carol", to="core", delay="1ms"} & ` + voice + "to=carol", "traffic.voice: its reservations leave the domain by no gateway"},
		{"voice", `hosts=["alice","bob","carol"] & link.side={from="carol", to="core", delay="1ms"} & traffic.t={from="carol", to="bob", source="tcp"}`, "traffic.t.ecn: is on, and no gateway clears it"},
		{"voice", `link.edge={from="out", to="bob", rate="2Mbit"}`, "link.edge: lies outside the domain"},
		{"voice", link + "from=out & " + link + "to=core", "link.bottleneck: limits only the way from out to core"},
		{"voice", voice + "hurst=0.9", voice + `hurst: has no effect on source = "cbr"`},
		{"voice", voice + "reserve=40kbit", voice + "reserve: is less than rate"},
		{"voice", voice + "priority=2", voice + "priority: has no effect"},
		{"voice", voice + "start=2m", voice + "start: is 2m0s, when the run (1m20s) is over"},
		{"voice", voice + "stop=30s", "traffic.voice: all its requests fall into the warm-up"},
		{"voice", "control.dscp=46 & " + voice + "dscp=0", voice + "dscp: is not control.dscp"},
		{"voice", "traffic.background.retry=1s", `traffic.background.retry: has no effect with admit = "none"`},
		{"voice", `event.e={at="90s", link="bottleneck", state="down"}`, "event.e.at: is 1m30s, when the run"},
		{"voice", `event.e={at="9s", link="bottleneck", state="up"}`, "event.e.state: has no effect"},
		{"voice", "multipath=true", "multipath: has no effect"},
		{"one-link", voice + "count=300 & " + voice + "every=0s", "traffic.voice: all its requests fall into the warm-up"},
		{"tcp", "traffic.bulk.rate=1Mbit", "traffic.bulk.rate: does not limit TCP"},
		{"tcp", "traffic.bulk.jitter=1ms", "traffic.bulk.jitter: has no effect"},
		{"tcp", "control.threshold=0.5", "control.threshold: has no effect without gateways"},
		{"tcp", link + "buffer=50p & " + link + "aqm=pi", link + "buffer: counts packets, but pi goes by bytes"},
		{"ecn-probing", "traffic.calls.ecn=false", "traffic.calls.ecn: is false"},
		{"pcn-termination", "variant=flow & control.termination=mfr", `link.metered.aqm.reduction: is "none"`},
		{"pcn-termination", "variant=mfr & control.termination=flow", "link.metered.aqm.reduction: hides"},
		{"pcn-termination", "variant=flow & link.metered.aqm={scheme='red'}", "link.metered.aqm: is red, whose every mark"},
		{"pcn-termination", "control.aggressiveness=2", "variant mfr: control.aggressiveness: has no effect"},
	} {
		got := mustLoad(t, c.scenario, strings.Split(c.set, " & ")...).Warnings()
		if !slices.ContainsFunc(got, func(w string) bool { return strings.HasPrefix(w, c.want) }) {
			t.Errorf("%s with %s:\n got %q\nwant %s", c.scenario, c.set, got, c.want)
		}
	}
}
