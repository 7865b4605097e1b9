package doctor

import (
	"net"
	"regexp"
	"strings"
	"testing"

	"github.com/loadgate/loadgate/internal/datapath/divert/ipfw"
)

var bsdInterfaces = []net.Interface{{Name: "em0"}, {Name: "vtnet0.100"}}

func findingsIn(listing string) (text string) {
	rules, _ := ipfw.Firewall(func(...string) (string, error) { return listing, nil }).Rules()
	e := &examination{all: bsdInterfaces}
	e.checkIPFW(rules, bsdInterfaces)
	for _, f := range e.findings {
		text += f.Problem + "\n"
	}
	return text
}

func TestIPFWsRules(t *testing.T) {
	const open, last = "65000 0 0 set 0 allow ip from any to any\n", "65535 0 0 set 31 deny ip from any to any\n"
	for rules, want := range map[string]string{
		open: "^$",
		"":   "65535 drops by default",
		"00100 0 0 set 0 allow rsvp from any to any\n":                          "^$",
		"00011 0 0 set 29 divert 8647 ip from any to any out recv em0\n" + open: "^$",
		"00005 0 0 set 0 allow udp from any to any\n" + open:                    "5 comes before",
		"00050 0 0 set 0 nat 123 ip4 from any to any via em0\n" + open:          "50 does NAT",
		"00050 0 0 set 0 nat 123 ip4 from any to any via wan0\n" + open:         "^$",
		"00100 0 0 set 0 deny rsvp from any to any\n" + open:                    "drops RSVP",
		"00100 0 0 set 0 deny udp from any to any 19527\n" + open:               "drops gauges",
		"00100 0 0 set 0 deny tcp from any to any out recv vtnet0.*\n" + open:   "vtnet0.100, whose name is too long",
		"00100 0 0 set 0 deny tcp from any to any in recv vtnet0.100\n" + open:  "^$",
	} {
		if got := findingsIn(rules + last); !regexp.MustCompile(want).MatchString(got) {
			t.Errorf("%sgives %q, want %s", rules, got, want)
		}
	}
}

const bridged = `em0: flags=8943<UP,BROADCAST,RUNNING,PROMISC,SIMPLEX,MULTICAST> metric 0 mtu 1500
	ether 02:00:00:00:00:01
bridge0: flags=8843<UP,BROADCAST,RUNNING,SIMPLEX,MULTICAST> metric 0 mtu 1500
	member: em0 flags=143<LEARNING,DISCOVER,AUTOEDGE,AUTOPTP>
lagg0: flags=8843<UP,BROADCAST,RUNNING,SIMPLEX,MULTICAST> metric 0 mtu 1500
	laggport: em1 flags=5<MASTER,ACTIVE>
`

func TestMasterIn(t *testing.T) {
	for name, want := range map[string]string{"em0": "bridge0", "em1": "lagg0", "em": "", "bridge0": ""} {
		if got := masterIn(bridged, name); got != want {
			t.Errorf("%s: got %q, want %q", name, got, want)
		}
	}
}

func FuzzFreeBSDsListings(f *testing.F) {
	f.Add(bridged + "00100 0 0 set 0 deny tcp from any to any recv")
	f.Fuzz(func(t *testing.T, text string) {
		findingsIn(text)
		if master := masterIn(text, "em0"); !strings.Contains(text, master) {
			t.Errorf("%q is not in the text", master)
		}
	})
}
