package reproduce

import (
	"encoding/json"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/loadgate/loadgate/testbed"
)

func TestJudge(t *testing.T) {
	for want, c := range map[string]Claim{
		`"published":0.5,"measured":2,"ci95":2.48414,"tolerance":{"min":1,"max":3},"holds":true}`:         judge("p", "c", figure(0.5), samples{1, 2, 3}, near(2, 1), "why"),
		`"published":"few","measured":2,"ci95":null,"tolerance":{"max":1},"holds":false,"reason":"why"}`:  judge("p", "c", "few", samples{2}, atMost(1), "why"),
		`"published":"x","measured":null,"ci95":null,"tolerance":{"max":1},"holds":false,"reason":"why"}`: judge("p", "c", "x", samples{0, math.NaN()}, atMost(1), "why"),
	} {
		var back Claim
		data, err := json.Marshal(c)
		if err != nil || !strings.HasSuffix(string(data), want) || json.Unmarshal(data, &back) != nil || !cmp.Equal(back, c) {
			t.Errorf("got %s, %v; want %s", data, err, want)
		}
	}
}

// A whole paper takes minutes, so this runs the experiments that guard loadgate's own targets.
func TestOwnTargets(t *testing.T) {
	if testing.Short() {
		t.Skip("it simulates for half a minute")
	}
	dir := t.TempDir()
	findings, err := run(t.Context(), Options{Options: testbed.Options{Engine: testbed.Sim, Dir: dir}},
		[]paper{{name: "some", simulated: []func(*experiment){oneBurst, scaling, hotHop, responseTimes, linkFailure, multipath, endToEnd, priorities}}})
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range findings.Claims {
		if !c.Holds {
			t.Errorf("%s: %s, and not %s", c.Claim, c.interval(), c.Tolerance)
		}
	}
	page, _ := os.ReadFile(testbed.ReportPath(dir))
	if !strings.Contains(string(page), "24 of 24 claims hold") {
		t.Errorf("the report does not say so: %s", findings.Tally())
	}
	if _, err := testbed.Read(filepath.Join(dir, "runs", "some-1", "001-burst")); err != nil {
		t.Error(err)
	}
}

func TestAFailedRunGivesNoFindings(t *testing.T) {
	broken := func(e *experiment) { e.run(1, "burst", "duration=0s") }
	for _, p := range papers() {
		p.real = append([]func(*experiment){broken}, p.real...)
		if findings, err := run(t.Context(), Options{Options: testbed.Options{Engine: testbed.Sim}}, []paper{p}); findings != nil || err == nil || !strings.Contains(err.Error(), "duration") {
			t.Errorf("%s: %v, %v", p.name, findings, err)
		}
	}
}
