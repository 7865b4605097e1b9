package testbed

import (
	"bytes"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

func mustLoad(t *testing.T, name string, set ...string) *Scenario {
	t.Helper()
	s, err := Load(name, set...)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func contents(t *testing.T, path ...string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestAnInterruptedStudyResumes(t *testing.T) {
	study := Study{Scenario: mustLoad(t, "demo"), Sweeps: []Sweep{{"control.threshold", []string{"0.5", "0.8"}}}, Repeat: 3}
	whole, resumed := t.TempDir(), t.TempDir()
	if _, err := study.Run(t.Context(), Options{Engine: Sim, Dir: whole}); err != nil {
		t.Fatal(err)
	}

	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	outcome, err := study.Run(ctx, Options{Engine: Sim, Dir: resumed, Parallel: 1, Progress: func(p Progress) {
		if p.Done == 3 && p.At == 12*time.Second {
			interrupt()
		}
	}})
	if err != nil || !outcome.Partial || len(outcome.Points[0].Runs) != 2 || len(outcome.Points[1].Runs) != 1 {
		t.Fatalf("got %+v, %v; want the three whole runs", outcome, err)
	}

	other := study
	other.Scenario = mustLoad(t, "demo", "link.bottleneck.delay=2ms")
	if _, err := other.Run(t.Context(), Options{Engine: Sim, Dir: resumed}); err == nil || !strings.Contains(err.Error(), "another scenario") {
		t.Errorf("resuming with another scenario: %v", err)
	}

	var started int
	if _, err := study.Run(t.Context(), Options{Engine: Sim, Dir: resumed, Progress: func(p Progress) {
		if p.At == time.Second {
			started++
		}
	}, Parallel: 1}); err != nil || started != 3 {
		t.Errorf("resuming did %d runs, %v; want 3", started, err)
	}
	for _, name := range []string{"summary.json", "summary.csv"} {
		if !bytes.Equal(contents(t, whole, name), contents(t, resumed, name)) {
			t.Errorf("%s differs from that of an unbroken study", name)
		}
	}
}

func TestReportKeepsTextAsText(t *testing.T) {
	const hostile = "<script>alert(1)</script>"
	dir := t.TempDir()
	study := Study{Scenario: mustLoad(t, "demo", "description="+hostile), Sweeps: []Sweep{{"description", []string{hostile, "../../=x"}}}}
	if _, err := study.Run(t.Context(), Options{Engine: Sim, Dir: dir}); err != nil {
		t.Fatal(err)
	}
	page := contents(t, ReportPath(dir))
	if bytes.Contains(page, []byte("<script")) || !bytes.Contains(page, []byte("&lt;script")) || bytes.Contains(page, []byte(" src=")) {
		t.Error("the page runs or loads something, or lacks the text")
	}
	if runs, _ := filepath.Glob(filepath.Join(dir, "runs", "*", "1", "summary.json")); len(runs) != 2 {
		t.Errorf("the runs' folders are %v", runs)
	}
	drawings, _ := filepath.Glob(filepath.Join(dir, "plots", "*.svg"))
	if len(drawings) != bytes.Count(page, []byte("<svg")) || len(drawings) < 5 {
		t.Errorf("%d files for %d drawings", len(drawings), bytes.Count(page, []byte("<svg")))
	}
	for _, path := range drawings {
		contents(t, strings.TrimSuffix(path, "svg")+"csv")
		decoder := xml.NewDecoder(bytes.NewReader(contents(t, path)))
		var err error
		for err == nil {
			_, err = decoder.Token()
		}
		if !errors.Is(err, io.EOF) {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestALongStudySaysHowLongItWillTake(t *testing.T) {
	var told []string
	options := Options{Engine: Netns, Notice: func(text string) { told = append(told, text) }}
	s := mustLoad(t, "voice", "traffic.voice.hurst=0.9")
	jobs, start := []*job{{scenario: s}, {scenario: s}, {scenario: s}, {scenario: s, result: &Result{}}}, time.Now()
	newForecast(jobs, options, start)
	options.Engine = Sim
	f := newForecast(jobs, options, start)
	for second := range time.Duration(5) {
		f.observe(start.Add(second*time.Second), jobs[0], 4*second*time.Second)
	}
	if len(told) != 4 || !strings.HasPrefix(told[0], "3 runs on the engine netns will take about 4 minutes.") || !strings.Contains(told[1], "hurst") ||
		told[2] != "3 runs on the engine sim will take about 60 seconds." {
		t.Errorf("%q", told)
	}
}

func TestParseSweep(t *testing.T) {
	got, err := ParseSweep(`a.b = lbm, {scheme="vq", theta=0.9} ,"x,y",[1,2]`)
	if want := []string{"lbm", `{scheme="vq", theta=0.9}`, `"x,y"`, "[1,2]"}; err != nil || got.Key != "a.b" || !slices.Equal(got.Values, want) {
		t.Errorf("got %q, %v", got, err)
	}
	for text, want := range map[string]string{"a=0.1..0.4:0.1,0.9": "0.1 0.2 0.3 0.4 0.9", "a=8..10": "8 9 10", "a=10..55ms:20": "10ms 30ms 50ms", "a=0p:20p:10p": "0p 10p 20p", `a="1..3"`: `"1..3"`} {
		if got, err := ParseSweep(text); err != nil || strings.Join(got.Values, " ") != want {
			t.Errorf("%s gave %q, %v", text, got, err)
		}
	}
	for _, text := range []string{"a=3..1", "a=1..2:0", "a=1ms..2s", "a=1..99999", "a", "=1", "a=1,,2", "a=1,{2", `a="1`} {
		if got, err := ParseSweep(text); err == nil {
			t.Errorf("%s gave %q", text, got)
		}
	}
}

func FuzzParseSweep(f *testing.F) {
	f.Add(`a=1,{b="}"},[2,3],1..2ms:0.5`)
	f.Fuzz(func(t *testing.T, text string) {
		first, err := ParseSweep(text)
		if err != nil {
			return
		}
		if second, err := ParseSweep(first.Key + "=" + strings.Join(first.Values, ",")); err != nil || !slices.Equal(first.Values, second.Values) {
			t.Errorf("%q, then %q, %v", first, second, err)
		}
	})
}

func TestAPageOfManyClassesStaysLight(t *testing.T) {
	text := "duration = '10s'\nhosts = ['a', 'b']\nlink.l = {from = 'a', to = 'b', rate = '10Mbit'}\n"
	for i := range 900 {
		text += fmt.Sprintf("traffic.c%d = {from = 'a', to = 'b', admit = 'none', source = 'gamma', rate = '10kbit'}\n", i)
	}
	s, err := Parse("many", []byte(text))
	dir := t.TempDir()
	if err == nil {
		_, err = Study{Scenario: s, Sweeps: []Sweep{{Key: "link.l.aqm", Values: []string{"codel", "red"}}}, Repeat: 2}.Run(t.Context(), Options{Engine: Sim, Dir: dir})
	}
	if err != nil {
		t.Fatal(err)
	}
	page, _ := os.ReadFile(ReportPath(dir))
	if len(page) > 2e6 || !strings.Contains(string(page), "7 largest of 900 classes") {
		t.Errorf("the page has %d bytes, or does not say what it leaves out", len(page))
	}
	runs, _ := os.ReadFile(filepath.Join(dir, "runs.csv"))
	if !regexp.MustCompile(`^link.l.aqm,seed,.*traffic.c899.loss.*\ncodel,1,.*\ncodel,2,.*\nred,1,.*\nred,2,.*\n$`).Match(runs) {
		t.Errorf("runs.csv is %.200s", runs)
	}
}

func FuzzParseShard(f *testing.F) {
	f.Add("2/8")
	f.Fuzz(func(t *testing.T, text string) {
		if s, err := ParseShard(text); err == nil && (s.Part < 1 || s.Part > s.Of) {
			t.Errorf("%q gives %+v", text, s)
		}
	})
}
