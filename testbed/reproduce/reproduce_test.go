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
	e := &experiment{lab: &lab{options: Options{Options: testbed.Options{Engine: testbed.Sim}}}}
	trial := func(figure float64) reason {
		return tested("Why.", "It", atMost(1), func() samples { return samples{figure} })
	}
	e.claim("c", figure(0.5), samples{1, 2, math.NaN(), 3}, near(2, 3))
	e.claim("c", "few", samples{1, 2, 3}, near(2, 1), guess("why"))
	e.model("c", samples{1, 2, 3}, atLeast(4), guess("why"))
	e.target("c", samples{2}, atMost(1), trial(0))
	e.target("c", samples{2}, atMost(1), trial(2))
	e.claim("c", "x", samples{math.NaN()}, atMost(1))
	for i, want := range []string{
		`"basis":"paper","published":0.5,"measured":2,"runs":3,"ci95":2.48414,"tolerance":{"min":-1,"max":5},"verdict":"holds","holds":true}`,
		`"verdict":"too close to tell","holds":false,"reason":"The mean is within the tolerance, but its interval is not."}`,
		`"verdict":"too close to tell","holds":false,"reason":"A guess: why","support":"guess"}`,
		`"verdict":"differs","holds":false,"reason":"Tested: Why. It: 0 (expected: at most 1).","support":"tested"}`,
		`"reason":"A guess that its test does not bear out: Why. It: 2 (expected: at most 1).","support":"guess"}`,
		`"measured":null,"runs":0,"ci95":null,"tolerance":{"max":1},"verdict":"differs","holds":false,"reason":"The cause is not known."}`,
	} {
		var back Claim
		data, err := json.Marshal(e.claims[i])
		if err != nil || !strings.HasSuffix(string(data), want) || json.Unmarshal(data, &back) != nil || !cmp.Equal(back, e.claims[i]) {
			t.Errorf("got %s, %v; want %s", data, err, want)
		}
	}
	if got, want := tallies(e.claims), []Tally{{"", Paper, 1, 1, 1}, {"", Model, 0, 0, 1}, {"", Target, 0, 2, 0}}; !cmp.Equal(got, want) {
		t.Errorf("tallies %+v", got)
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
