package report

import (
	"bytes"
	"encoding/xml"
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

// point has a run for each loss.
func point(threshold string, losses ...float64) result.Point {
	p := result.Point{Settings: []result.Setting{{Key: "control.threshold", Value: threshold}}}
	for _, loss := range losses {
		p.Runs = append(p.Runs, &result.Result{Summary: result.Summary{
			Engine: "sim", To: 10,
			Traffic: map[string]result.Traffic{"voice": {Offered: 10, Admitted: 8, Blocking: 0.2, Sent: 100, Loss: loss}},
			Links:   map[string]result.Link{"narrow": {Utilisation: 0.75}},
		}})
	}
	return p
}

func TestAnIntervalHasTheUnitOfItsMean(t *testing.T) {
	for _, c := range []struct {
		write func(float64) string
		result.Estimate
		want string
	}{
		{rate, result.Estimate{Mean: 7.99e6, CI95: 2e4}, "7.99 ±0.02 Mbit/s"},
		{table.Percent, result.Estimate{Mean: 0.25, CI95: 0.012}, "25.0 ±1.2%"},
		{count, result.Estimate{Mean: 8, CI95: 0.5}, "8.0 ±0.5"},
		{count, result.Estimate{Mean: 8, CI95: math.NaN()}, "8"},
	} {
		if got := (column{write: c.write}).cell(c.Estimate); got != c.want {
			t.Errorf("got %q; want %q", got, c.want)
		}
	}
}

func TestTablesGiveEachPointsMeanAndItsWarnings(t *testing.T) {
	points := []result.Point{point("0.5", 0.1, 0.2, 0.3), point("0.9", 0.4)}
	points[1].Runs[0].Summary.Partial = true
	var out bytes.Buffer
	Print(&out, points)
	// Student's t for two degrees of freedom is 4.303, and the deviation 0.1.
	for _, want := range []string{`voice +threshold 0\.5 .* 20\.0 ±24\.8%`, `voice +threshold 0\.9 .* 40\.0% .* - +-\n`, `narrow +threshold 0\.9 +75\.0%`, `0\.9: the run was stopped early`} {
		if !regexp.MustCompile(want).Match(out.Bytes()) {
			t.Errorf("no match for %s in\n%s", want, &out)
		}
	}
	if strings.Contains(out.String(), "terminated") {
		t.Errorf("a column of nothing in\n%s", &out)
	}
}

func TestAUsersTextStaysText(t *testing.T) {
	const text = `=1+1<script>&"`
	line := Line{Label: text, X: []float64{1, 2, 3}, Y: []float64{5, math.NaN(), 7}}
	figure := Figure{Name: "../" + text, Title: text, XLabel: "x", YLabel: "y", Lines: []Line{line, line}}
	dir := t.TempDir()
	page := Page{Title: text, Warnings: []string{text}, Sections: []Section{{Title: text, Listing: text, Figures: []Figure{figure, figure}}}}
	if err := page.Write(dir); err != nil {
		t.Fatal(err)
	}
	if html, err := os.ReadFile(filepath.Join(dir, PageFile)); bytes.Contains(html, []byte("<script>")) || !bytes.Contains(html, []byte("&lt;script&gt;")) {
		t.Errorf("the page does not escape the text: %v", err)
	}
	drawings, _ := filepath.Glob(filepath.Join(dir, "plots", "*.svg"))
	if len(drawings) != 2 {
		t.Fatalf("two figures of one name are stored as %q", drawings)
	}
	svg, err := os.ReadFile(drawings[0])
	for decoder := xml.NewDecoder(bytes.NewReader(svg)); err == nil; {
		_, err = decoder.Token()
	}
	if !errors.Is(err, io.EOF) {
		t.Errorf("the drawing is not XML: %v", err)
	}
	if csv := figure.CSV(); regexp.MustCompile(`(?m)(^|,)"?=|NaN`).Match(csv) || !bytes.Contains(csv, []byte(",7")) {
		t.Errorf("a formula, a NaN or no figures in\n%s", csv)
	}
}
