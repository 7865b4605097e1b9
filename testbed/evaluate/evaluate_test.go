package evaluate

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/units"
)

func TestEveryScenarioIsSoundAtEveryRate(t *testing.T) {
	for _, rate := range []units.Rate{units.Mbit, 10 * units.Mbit, units.Gbit} {
		for _, c := range cases() {
			study, err := c.study(Options{Options: testbed.Options{Engine: testbed.Sim}, Rate: rate}, []string{"lbm"})
			if err != nil {
				t.Fatalf("%s at %v: %v", c.name, rate, err)
			}
			if warnings := study.Scenario.Warnings(); warnings != nil {
				t.Errorf("%s at %v: %q", c.name, rate, warnings)
			}
		}
	}
}

// By RFC 7928 §8.2, a path and a buffer of 167 packets need 6, 14 and 19 flows.
func TestLevelsOfCongestion(t *testing.T) {
	e, err := Run(t.Context(), Options{Repeat: 1, Only: []string{"levels"}})
	if err != nil {
		t.Fatal(err)
	}
	series := e.Scenarios[0].main()[0].Runs[0].Series
	for second, want := range map[int]float64{30: 6, 50: 14, 70: 19, 90: 6, 110: 14, 130: 19} {
		var flows float64
		for i, column := range series.Columns {
			if strings.HasSuffix(column, ".sessions") {
				flows += series.Rows[second][i]
			}
		}
		if flows != want {
			t.Errorf("%v flows at %d s; want %v", flows, second, want)
		}
	}
}

func TestOneReportHasEveryScenario(t *testing.T) {
	dir := t.TempDir()
	const tuned = `{scheme="codel", target="20ms"}`
	e, err := Run(t.Context(), Options{Options: testbed.Options{Dir: dir}, Rate: 3 * units.Mbit, Repeat: 1}, tuned)
	if err != nil {
		t.Fatal(err)
	}
	page, _ := os.ReadFile(testbed.ReportPath(dir))
	for _, s := range e.Scenarios {
		if _, err := testbed.Read(filepath.Join(dir, s.Name)); err != nil || !bytes.Contains(page, []byte(`href="`+s.Name+`/report.html"`)) {
			t.Errorf("%s has no folder or no link: %v", s.Name, err)
		}
		for _, row := range s.table().Rows {
			if strings.Contains(strings.Join(row, "|")+"|", "|-|") {
				t.Errorf("%s lacks a figure: %q", s.Name, row)
			}
		}
	}
	var out bytes.Buffer
	e.Print(&out)
	if !regexp.MustCompile(`(?m)^flood .* 9\d\.\d ms$`).Match(out.Bytes()) || len(e.Scenarios) != len(Names()) {
		t.Errorf("under a flood droptail's buffer of 100 ms is not full in\n%s", &out)
	}
}

func TestMistakesAreFoundBeforeAnyRun(t *testing.T) {
	for want, o := range map[string]Options{"cdoel": {}, "only": {Only: []string{"mlid"}}, "rate": {Rate: units.Kbit}} {
		o.Dir = filepath.Join(t.TempDir(), "out")
		_, err := Run(t.Context(), o, "pie", "cdoel")
		if _, absent := os.Stat(o.Dir); err == nil || !strings.Contains(err.Error(), want) || absent == nil {
			t.Errorf("%s: %v", want, err)
		}
	}
}
