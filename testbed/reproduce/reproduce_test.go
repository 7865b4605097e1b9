package reproduce

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/loadgate/loadgate/internal/test/testenv"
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
	e.claimOfFew("c", "1", samples{0, 0}, samples{100, 200}, between(0.5, 2))
	e.claimOfFew("c", "1", samples{0, 0}, samples{1000, 2000}, between(0.5, 2))
	for i, want := range []string{
		`"basis":"paper","published":0.5,"measured":2,"runs":3,"ci95":2.48414,"tolerance":{"min":-1,"max":5},"verdict":"holds","holds":true}`,
		`"verdict":"too close to tell","holds":false,"reason":"The mean is within the tolerance, but its interval is not."}`,
		`"verdict":"too close to tell","holds":false,"reason":"A guess: why","support":"guess"}`,
		`"verdict":"differs","holds":false,"reason":"Tested: Why. It: 0 (expected: at most 1).","support":"tested"}`,
		`"reason":"A guess that its test does not bear out: Why. It: 2 (expected: at most 1).","support":"guess"}`,
		`"measured":null,"runs":0,"ci95":null,"tolerance":{"max":1},"verdict":"differs","holds":false,"reason":"The cause is not known."}`,
		`"measured":0,"runs":2,"ci95":1,"tolerance":{"min":0.5,"max":2},"verdict":"too close to tell","holds":false,"reason":"The cause is not known."}`,
		`"measured":0,"runs":2,"ci95":0.1,"tolerance":{"min":0.5,"max":2},"verdict":"differs","holds":false,"reason":"The cause is not known."}`,
	} {
		var back Claim
		data, err := json.Marshal(e.claims[i])
		if err != nil || !strings.HasSuffix(string(data), want) || json.Unmarshal(data, &back) != nil || !cmp.Equal(back, e.claims[i]) {
			t.Errorf("got %s, %v; want %s", data, err, want)
		}
	}
	if got, want := tallies(e.claims), []Tally{{"", Paper, 1, 2, 2}, {"", Model, 0, 0, 1}, {"", Target, 0, 2, 0}}; !cmp.Equal(got, want) {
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
		if c.Measured == nil || !c.Tolerance.contains(*c.Measured) { // an interval may reach beyond it
			t.Errorf("%s: %s, and not %s", c.Claim, c.interval(), c.Tolerance)
		}
	}
	page, _ := os.ReadFile(testbed.ReportPath(dir))
	if !strings.Contains(string(page), strings.ReplaceAll(findings.Tallies[0].String(), "'", "&#39;")) || !strings.Contains(string(page), "These are the short runs") || len(findings.Tallies) != 2 {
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

// The manual's table has a row for each paper, with its tallies as "hold / differ / too close".
func TestLongTallies(t *testing.T) {
	testenv.Long(t)
	manual, err := os.ReadFile("../../docs/reproduce.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		paper           string
		figures, tables int
	}{{"kom", 14, 0}, {"pcn-marking", 8, 1}, {"pcn-termination", 11, 4}, {"ecn-probing", 16, 4}, {"probing-with-fec", 6, 4}} {
		t.Run(c.paper, func(t *testing.T) {
			dir := t.TempDir()
			findings, err := Run(t.Context(), Options{Options: testbed.Options{Dir: dir}}, c.paper)
			if err != nil {
				t.Fatal(err)
			}
			cells := []string{"", "", ""}
			for _, tally := range findings.Tallies {
				cells[slices.Index(bases, tally.Basis)] = fmt.Sprintf("%d / %d / %d ", tally.Holds, tally.Differs, tally.TooClose)
			}
			if row := "| " + strings.Join(cells, "| ") + "|\n"; !regexp.MustCompile("(?m)^\\| `" + c.paper + "` .*" + regexp.QuoteMeta(row)).Match(manual) {
				t.Errorf("the manual's row does not end in %s", row)
			}
			page, _ := os.ReadFile(testbed.ReportPath(dir))
			for kind, count := range map[string]int{"Figure": c.figures, "Table": c.tables} {
				for n := 1; n <= count; n++ {
					if !regexp.MustCompile(fmt.Sprintf(`%s %d\D`, kind, n)).Match(page) {
						t.Errorf("the report has no word of %s %d", kind, n)
					}
				}
			}
			for _, claim := range findings.Claims {
				published, err := strconv.ParseFloat(string(claim.Published), 64)
				if r := claim.Tolerance; err == nil && published > 0 && (r.Min == nil || r.Max == nil || !r.contains(published)) {
					t.Errorf("%s: the tolerance, %s, is not one about %v", claim.Claim, r, published)
				}
			}
		})
	}
}
