package doctor

import (
	"fmt"
	"net"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/loadgate/loadgate/internal/datapath/divert/ipfw"
	"github.com/loadgate/loadgate/internal/gauge"
)

// masterIn returns the bridge or lagg that an interface is a port of, by the text of FreeBSD's ifconfig(8), or "".
func masterIn(text, name string) (master string) {
	for line := range strings.Lines(text) {
		words := strings.Fields(line)
		switch {
		case len(words) < 2:
		case !strings.HasPrefix(line, "\t"):
			master = strings.TrimSuffix(words[0], ":")
		case (words[0] == "member:" || words[0] == "laggport:") && words[1] == name:
			return master
		}
	}
	return ""
}

// checkIPFW reads only the plain forms of other people's rules.
func (e *examination) checkIPFW(rules []ipfw.Rule, interfaces []net.Interface) {
	passesRSVP := false
	for _, r := range rules {
		name, allows, denies := fmt.Sprint("the ipfw rule ", r.Number), r.Words[0] == "allow", slices.Contains([]string{"deny", "reject", "unreach"}, r.Words[0])
		all, forRSVP := strings.Join(r.Words[1:], " ") == "ip from any to any", r.Has("rsvp", "46")
		out := operand(r, "via", "xmit")
		switch {
		case r.Set == ipfw.Set:
			continue
		case r.Number <= ipfw.LastRule && r.Words[0] != "count":
			e.doubt(name+" comes before or among loadgate's, so one of them may be skipped", fmt.Sprintf("give it a number above %d", ipfw.LastRule))
		case out != "" && !e.uses(out):
		case r.Words[0] == "nat" || r.Words[0] == "divert":
			e.findings = append(e.findings, natFinding(name, out != ""))
		case denies && forRSVP:
			e.fault(name+" drops RSVP", "allow IP protocol 46")
		case denies && r.Has(strconv.Itoa(gauge.Port)):
			e.fault(name+" drops gauges", GaugeCure)
		case denies && all && !passesRSVP:
			e.doubt(name+" drops by default, and no rule before it names RSVP", rsvpCure)
		}
		passesRSVP = passesRSVP || allows && (all || forRSVP)
		e.checkReceiver(name, r, interfaces)
	}
}

// checkReceiver finds a rule that goes by where a packet has come from, on its way out. A divert socket keeps only 7 letters of that name.
func (e *examination) checkReceiver(name string, r ipfw.Rule, interfaces []net.Interface) {
	for _, iface := range interfaces {
		if named, _ := path.Match(operand(r, "recv"), iface.Name); named && len(iface.Name) > 7 && !r.Has("in") {
			e.fault(fmt.Sprintf("%s will not match outgoing packets that have come in by %s, whose name is too long", name, iface.Name),
				"give it at most 7 letters, with \"ifconfig "+iface.Name+" name\"; or add \"in\" to the rule")
		}
	}
}

// operand returns the word after the first of the keywords that a rule has, or "".
func operand(r ipfw.Rule, keywords ...string) string {
	if i := slices.IndexFunc(r.Words, func(word string) bool { return slices.Contains(keywords, word) }); i >= 0 && i+1 < len(r.Words) {
		return r.Words[i+1]
	}
	return ""
}
