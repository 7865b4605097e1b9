package config

import (
	"errors"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/unicode"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
)

const gatewayFile = `edge = ["eth0"]
core = ["eth1"]
[control]
threshold = 0.9
[link.eth1]
rate = "10Mbit"
aqm = { scheme = "lbm", ceiling = 0.95 }
`

func load(text string, set ...string) (*Gateway, error) {
	doc, err := tomlfile.Parse("g.toml", []byte(text))
	for _, assignment := range set {
		err = errors.Join(err, doc.Set(assignment))
	}
	if err != nil {
		return nil, err
	}
	g := NewGateway()
	return g, doc.Decode(g)
}

func TestErrorsNameThePlaceAndTheCure(t *testing.T) {
	for _, c := range [][3]string{
		{"threshold", "treshold", `g.toml:4: control.treshold: is not a known key; did you mean "threshold"?`},
		{"0.9\n", "1\n", `g.toml:4: control.threshold: is 1; it must be above 0 and below 1`},
		{"0.9\n", "\"high\"\n", `g.toml:4: control.threshold: is the text "high"; it must be a number`},
		{"0.9\n", "nan\n", `g.toml:4: control.threshold: is NaN; it must be a number`},
		{"threshold = 0.9", "max_age = 2", `g.toml:4: control.max_age: "2" is not a time; write one with its unit`},
		{"threshold = 0.9", "dscp = 64", `g.toml:4: control.dscp: is 64; it must be from 0 to 63`},
		{`"10Mbit"`, `10000000`, `g.toml:6: link.eth1.rate: the rate "10000000" could mean bits or bytes`},
		{`"10Mbit"`, `10Mbit`, `g.toml:6: link.eth1`},
		{`rate = "10Mbit"`, ``, `g.toml:5: link.eth1.rate: is missing; add`},
		{`"lbm"`, `"lbmm"`, `g.toml:7: link.eth1.aqm.scheme: "lbmm" is not known; did you mean "lbm"?`},
		{`0.95`, `2`, `g.toml:7: link.eth1.aqm.ceiling: is 2; it must be from 0.01 to 1`},
		{`ceiling`, `theta`, `g.toml:7: link.eth1.aqm.theta: is not a known key; choose from steepness, ceiling`},
		{`["eth0"]`, `"eth0"`, `g.toml:1: edge: is the text "eth0"; it must be a list`},
		{`["eth0"]`, `["eth1"]`, `g.toml:2: core: "eth1" is listed twice`},
		{`eth0`, "eth\xe9", `g.toml:1: is not UTF-8 text`},
	} {
		_, err := load(strings.Replace(gatewayFile, c[0], c[1], 1))
		if err == nil || !strings.HasPrefix(err.Error(), c[2]) {
			t.Errorf("with %s for %s:\n got %v\nwant %s", c[1], c[0], err, c[2])
		}
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	want, err := load(gatewayFile)
	if err != nil {
		t.Fatal(err)
	}
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(gatewayFile)
	written, _ := tomlfile.Encode(want)
	for name, text := range map[string]string{
		"byte-order mark": "\ufeff" + gatewayFile,
		"CRLF":            strings.ReplaceAll(gatewayFile, "\n", "\r\n"),
		"UTF-16":          utf16,
		"case and spaces": strings.NewReplacer("10Mbit", "10 MBit/s", "lbm", " LBM").Replace(gatewayFile),
		"written by us":   string(written),
	} {
		got, err := load(text)
		if diff := cmp.Diff(want, got); err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", name, err, diff)
		}
	}
}

func TestSet(t *testing.T) {
	g, err := load(gatewayFile, "control.threshold=0.5", "link.eth1.rate=2Mbit", "link.eth1.aqm=lbm", "link.eth1.aqm.window = 500")
	if err != nil {
		t.Fatal(err)
	}
	if l := g.Links["eth1"]; g.Control.Threshold != 0.5 || l.Rate != 2e6 || l.AQM["window"] != int64(500) || l.AQM["ceiling"] != 1.0 {
		t.Errorf("got %+v and %+v", g.Control, l)
	}
	_, err = load(gatewayFile, "control.threshold=2")
	if want := "g.toml, as changed by control.threshold: "; err == nil || !strings.HasPrefix(err.Error(), want) {
		t.Errorf("got %v; want it to begin %q", err, want)
	}
}

func FuzzLoad(f *testing.F) {
	f.Add(gatewayFile, "control.dscp=46")
	f.Fuzz(func(t *testing.T, text, assignment string) {
		doc, err := tomlfile.Parse("g.toml", []byte(text))
		if err == nil {
			_ = doc.Set(assignment) // a refused one changes no value
			err = doc.Decode(NewGateway())
		}
		if problem, ok := errors.AsType[*setting.Error](err); err != nil && (!ok || !strings.HasPrefix(problem.File, "g.toml")) {
			t.Errorf("%v does not name the file", err)
		}
	})
}

type ownMarker struct{ aqm.DropTail }

func init() { aqm.Register("own", func(aqm.Link) aqm.Marker { return &ownMarker{} }) }

func TestWhichSchemesWorkUnshaped(t *testing.T) {
	for scheme, works := range map[string]bool{
		`"droptail"`: true, `"lbm"`: true, `"vq"`: true, `"avq"`: true, `"pcn"`: true, `"threshold"`: true, `"ramp"`: true, `"excess"`: true,
		`"red"`: false, `"ared"`: false, `"pi"`: false, `"rem"`: false, `"codel"`: false, `"pie"`: false, `"fq_codel"`: false, `"dualpi2"`: false,
		`{scheme = "lbm", priority = true}`: false, `{scheme = "linux", qdisc = "pfifo"}`: false, `"own"`: false,
	} {
		for _, file := range []string{gatewayFile, strings.Replace(gatewayFile, `rate = "10Mbit"`, "", 1)} {
			_, err := load(file, "link.eth1.shape=false", "link.eth1.aqm="+scheme)
			if works != (err == nil) || err != nil && !strings.Contains(err.Error(), "shape = false") {
				t.Errorf("%s: %v", scheme, err)
			}
		}
	}
}
