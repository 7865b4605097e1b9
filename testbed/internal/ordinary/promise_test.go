package ordinary_test

import (
	"fmt"
	"testing"

	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/ordinary"
)

func judge(t *testing.T, seed uint64, set ...string) ordinary.Verdict {
	t.Helper()
	d := ordinary.Draw(seed)
	s, err := testbed.Parse(d.Name(), d.Scenario(), set...)
	if err != nil {
		t.Fatal(err)
	}
	r, err := testbed.Run(t.Context(), s, testbed.Options{Engine: testbed.Sim})
	if err != nil {
		t.Fatal(err)
	}
	return d.Judge(r)
}

// "loadgate lab reproduce promise" draws many more.
func TestThePromiseIsKept(t *testing.T) {
	domains := uint64(24)
	if testing.Short() {
		domains = 1
	}
	for seed := range domains {
		t.Run(fmt.Sprint(1+seed), func(t *testing.T) {
			t.Parallel()
			for rule, how := range judge(t, 1+seed).Broken {
				t.Errorf("%v: %s; the rule is that %s", ordinary.Draw(1+seed), how, rule)
			}
		})
	}
}

// first returns the first seed whose domain has only calls, at such a load.
func first(offered func(float64) bool) uint64 {
	for seed := uint64(1); ; seed++ {
		if d := ordinary.Draw(seed); fmt.Sprint(d.Kinds()) == "[calls]" && offered(d.Offered) {
			return seed
		}
	}
}

func TestEveryRuleCanBeBroken(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes millions of packets")
	}
	heavy, light := first(func(x float64) bool { return x > 1.8 }), first(func(x float64) bool { return x == 0.4 })
	for _, c := range []struct {
		seed  uint64
		set   string
		rules []ordinary.Rule
	}{
		{heavy, "control.admission=all", []ordinary.Rule{ordinary.NoLoss, ordinary.NotOver}},
		{heavy, `event.slower={at = "20s", link = "hop1", rate = "2Mbit"}`, []ordinary.Rule{ordinary.NoEnding}},
		{heavy, "control.threshold=0.3", []ordinary.Rule{ordinary.NotUnder}},
		{light, "control.threshold=0.2", []ordinary.Rule{ordinary.NotBlocking}},
	} {
		verdict := judge(t, c.seed, c.set)
		for _, rule := range c.rules {
			if verdict.Broken[rule] == "" {
				t.Errorf("with %s it still holds that %s", c.set, rule)
			}
		}
	}
}

func TestDomainsCoverTheirRanges(t *testing.T) {
	seen := map[string]bool{}
	for seed := range uint64(300) {
		d := ordinary.Draw(seed)
		if _, err := testbed.Parse(d.Name(), d.Scenario()); err != nil {
			t.Fatal(err)
		}
		for _, kind := range d.Kinds() {
			seen[string(kind)] = true
		}
		for _, trait := range []string{fmt.Sprint(len(d.Ingresses), " in"), fmt.Sprint(len(d.Egresses), " out"), fmt.Sprint(len(d.Links), " links"), fmt.Sprint("threshold ", d.Threshold)} {
			seen[trait] = true
		}
	}
	if want := 6 + 8 + 8 + 5 + 31; len(seen) != want {
		t.Errorf("%d traits; want %d: %v", len(seen), want, seen)
	}
}
