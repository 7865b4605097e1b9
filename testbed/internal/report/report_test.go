package report

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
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

func TestNothingIsDrawnIntoImpossibleValues(t *testing.T) {
	f := Figure{XLabel: "utilisation (%)", YLabel: "delay (ms)", Marks: true, FreeX: true, Lines: []Line{{X: []float64{90, 99.9}, XErr: []float64{1, 8}, Y: []float64{1, 5}, YErr: []float64{3, 1}}}}
	p := newDrawing(f, palette{}, screen).plot
	if p.X.Max != 100 || p.Y.Min != 0 || p.Y.Max < 6 {
		t.Errorf("the axes run to %v%%, and from %v to %v ms", p.X.Max, p.Y.Min, p.Y.Max)
	}
	x, y := f.scales()
	if across, up := bar(f.Lines[0].X, f.Lines[0].XErr, 1, x.possible), bar(f.Lines[0].Y, f.Lines[0].YErr, 0, y.possible); across.High > 0.11 || across.Low != 8 || up.Low != 1 {
		t.Errorf("the bars are %v and %v", across, up)
	}
}

func TestAFigureKeepsItsScaleAndASchemeItsColour(t *testing.T) {
	f := Figure{}
	for i := range 10 {
		f.Lines = append(f.Lines, Line{Label: fmt.Sprint(i), Scheme: []string{"mine", "codel"}[i%2], X: []float64{1}, Y: []float64{float64(i)}})
	}
	parts := Split(f)
	colours := newPalette(parts)
	if a, b := newDrawing(parts[0], colours, screen).plot.Y, newDrawing(parts[1], colours, screen).plot.Y; a.Max != b.Max || a.Max < 9 {
		t.Errorf("the parts go up to %v and %v", a.Max, b.Max)
	}
	first, second := colours.styles(parts[0].Lines), colours.styles(parts[1].Lines)
	if first[1].stroke.Color != second[0].stroke.Color || first[0].stroke.Color == first[1].stroke.Color || first[1].glyph == first[3].glyph {
		t.Errorf("the styles are %v and %v", first, second)
	}
}

func TestAHintTellsTheValue(t *testing.T) {
	for _, marks := range []bool{false, true} {
		svg, err := Figure{Marks: marks, Lines: []Line{{Label: "a", X: []float64{1, 2}, Y: []float64{3, 47.11}}}}.svg(palette{})
		if !regexp.MustCompile(`<title>a[^<]*47\.11`).Match(svg) || bytes.Contains(svg, []byte("%!")) {
			t.Errorf("%v in %s", err, svg)
		}
	}
}

func TestAParkingLotHasNoCrossing(t *testing.T) {
	l := result.Layout{Classes: []result.Class{{Path: []string{"in0", "r0", "r1", "r2", "r3", "r4", "out4"}}}}
	for i := range 5 {
		name := func(kind string, i int) string { return fmt.Sprint(kind, i) }
		l.Nodes = append(l.Nodes, result.Node{Name: name("r", i)}, result.Node{Name: name("in", i)}, result.Node{Name: name("out", i)}, result.Node{Name: name("far", i)})
		l.Cables = append(l.Cables, result.Cable{From: name("in", i), To: name("r", i)}, result.Cable{From: name("r", i), To: name("out", i)}, result.Cable{From: name("r", i), To: name("far", i)})
		if i > 0 {
			l.Cables = append(l.Cables, result.Cable{From: name("r", i-1), To: name("r", i)})
			l.Classes = append(l.Classes, result.Class{Path: []string{name("in", i-1), name("r", i-1), name("r", i), name("out", i)}})
		}
	}
	at, _ := arrange(l)
	side := func(c result.Cable, node string) float64 {
		a, b, p := at[c.From], at[c.To], at[node]
		return (b.x-a.x)*(p.y-a.y) - (b.y-a.y)*(p.x-a.x)
	}
	for _, c := range l.Cables {
		for _, d := range l.Cables {
			if side(c, d.From)*side(c, d.To) < 0 && side(d, c.From)*side(d, c.To) < 0 {
				t.Errorf("%v crosses %v", c, d)
			}
		}
	}
	for _, a := range l.Nodes {
		for _, b := range l.Nodes {
			if a != b && at[a.Name].y == at[b.Name].y && math.Abs(at[a.Name].x-at[b.Name].x) < boxWidth {
				t.Errorf("%s covers %s", a.Name, b.Name)
			}
		}
	}
}

func TestFiguresAndTablesForAPaper(t *testing.T) {
	dir, rows := t.TempDir(), table.New("scheme", "loss")
	rows.Add(`[fq_codel] & \input{x}`, "<0.1 ±2%")
	page := Page{Sections: []Section{{Title: "Summary", Tables: []*table.Table{rows}, Figures: []Figure{{Name: "f", Title: "A title", Lines: []Line{{X: []float64{1, 2}, Y: []float64{3, 4}}}}}}}}
	if err := errors.Join(page.WritePDFs(dir, 240), page.WriteLaTeX(dir)); err != nil {
		t.Fatal(err)
	}
	if pdf, _ := os.ReadFile(filepath.Join(dir, "plots", "f.pdf")); !regexp.MustCompile(`(?s)^%PDF.*/MediaBox \[0 0 240\.00 `).Match(pdf) {
		t.Errorf("not a PDF of that width: %.200q", pdf)
	}
	const want = `{[}fq\_codel] \& \textbackslash{}input\{x\} & $<$0.1 $\pm$2\% \\`
	if tex, _ := os.ReadFile(filepath.Join(dir, "tables", "summary-scheme.tex")); !bytes.Contains(tex, []byte(want)) {
		t.Errorf("no %s in\n%s", want, tex)
	}
}

func TestAThinnedLineKeepsItsPeaksInOrder(t *testing.T) {
	y := []float64{5, 9, 1, 5, 5, 0, 5, 7, 3}
	if got, want := thin([]int{0, 1, 2, 3, 4, 5, 6, 7, 8}, y, 4), []int{1, 2, 5, 7, 8, 8}; !slices.Equal(got, want) {
		t.Errorf("kept %v; want %v", got, want)
	}
}
