package scenario

import (
	"slices"
	"strings"
	"testing"

	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/testbed/scenarios"
)

func voice(set ...string) (*Scenario, error) {
	text, _ := scenarios.Text("voice")
	doc, err := tomlfile.Parse("voice", text)
	for _, assignment := range set {
		if err == nil {
			err = doc.Set(assignment)
		}
	}
	if err != nil {
		return nil, err
	}
	return Decode(doc)
}

func TestMistakes(t *testing.T) {
	for assignment, want := range map[string]string{
		"warmup=80s":                       "warmup: is 1m20s, which leaves nothing",
		"duration=9999h":                   "duration: is 9999h0m0s; it must be from",
		"format=2":                         "use a newer one",
		"traffic.voice.to=bbo":             `traffic.voice.to: "bbo" is not known; choose from alice, bob`,
		"traffic.voice.packet=9000":        "traffic.voice.packet: is 9kB; it must be from 44B to 1.5kB",
		"traffic.voice.every=20us":         "traffic.voice: asks for 2500000 flows at once",
		"traffic.voice.source=web":         `traffic.voice.admit: must be "none"`,
		"traffic.voice.source=trace":       "traffic.voice.trace: is missing",
		"traffic.background.hurst=1":       "traffic.background.hurst: is 1",
		"link.bottleneck.from=cor":         "the internal node core has only one cable",
		"link.bottleneck.to=core":          "link.bottleneck: joins core to itself",
		`gateways=["in"]`:                  "gateways: in leads to no other gateway",
		`hosts=["alice","bob","=cmd()"]`:   `"=cmd()" cannot be a name`,
		`hosts=["alice","bob","core"]`:     "leads to no other gateway",
		`hosts=["alice","bob","../carol"]`: "cannot be a name",
	} {
		if _, err := voice(assignment); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s:\n got %v\nwant %s", assignment, err, want)
		}
	}
}

func TestCoreAndEdge(t *testing.T) {
	// A router before the ingress is outside the domain; a host on the core does not change it.
	s, err := voice(`hosts=["alice","bob","cross"]`, `wires=[["alice","access","in","core"],["cross","core"],["out","bob"]]`)
	if err != nil {
		t.Fatal(err)
	}
	var core []string
	for _, node := range s.Network.Nodes {
		for _, port := range node.Ports {
			if port.Core {
				core = append(core, node.Name+">"+port.Peer.Node.Name)
			}
		}
	}
	if !slices.Equal(core, []string{"in>core", "out>core"}) || !slices.Equal(s.Crossings(), []Crossing{{"in", "out"}}) {
		t.Errorf("core ports %v, crossings %v", core, s.Crossings())
	}
}
