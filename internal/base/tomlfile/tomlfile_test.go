package tomlfile

import (
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/text/encoding/unicode"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

type word string

type link struct {
	Rate units.Rate `toml:"rate"`
	AQM  Table      `toml:"aqm"`
}

type settings struct {
	Name  string          `toml:"name"`
	Mode  word            `toml:"mode"`
	Share float64         `toml:"share"`
	Class *uint8          `toml:"class"`
	Wait  time.Duration   `toml:"wait"`
	Peers []netip.Addr    `toml:"peers"`
	Links map[string]link `toml:"link"`
}

func (s *settings) Validate() error { return setting.Between("share", s.Share, 0, 1) }

func decode(text string, set ...string) (s settings, err error) {
	s.Share = 0.5
	doc, err := Parse("f.toml", []byte(text))
	for _, assignment := range set {
		err = errors.Join(err, doc.Set(assignment))
	}
	if err != nil {
		return s, err
	}
	return s, doc.Decode(&s)
}

const whole = "name = 'Zoë'\nmode = ' FAST '\nclass = 46\nwait = '50ms'\npeers = ['2001:db8::1']\n[link.a]\nrate = '10Mbit'\naqm = 'red'\n"

func TestFilesAsEditorsSaveThem(t *testing.T) {
	want := settings{"Zoë", "fast", 0.5, new(uint8(46)), 50 * time.Millisecond, []netip.Addr{netip.MustParseAddr("2001:db8::1")},
		map[string]link{"a": {10 * units.Mbit, Table{"scheme": "red"}}}}
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(whole)
	for name, text := range map[string]string{"plain": whole, "BOM": "\ufeff" + whole, "CRLF": strings.ReplaceAll(whole, "\n", "\r\n"), "UTF-16": wide} {
		got, err := decode(text)
		if diff := cmp.Diff(want, got, cmpopts.EquateComparable(netip.Addr{})); err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", name, err, diff)
		}
	}
}

func TestErrorsNameThePlaceAndTheCure(t *testing.T) {
	for _, c := range []struct{ text, set, want string }{
		{"\nshar = 1", "", `f.toml:2: shar: is not a known key; did you mean "share"?`},
		{"share = 2", "", "f.toml:1: share: is 2; it must be from 0 to 1"},
		{"share = nan", "", "f.toml:1: share: is NaN; it must be a number"},
		{"class = 256", "", "f.toml:1: class: is 256; it must be a whole number from 0 to 255"},
		{"peers = '::1'", "", `f.toml:1: peers: is the text "::1"; it must be a list`},
		{"peers = ['::1', 'x']", "", "f.toml:1: peers.2: "},
		{"wait = 50", "", "f.toml:1: wait: "},
		{"[link.a]\n\nrate = 'fast'", "", "f.toml:3: link.a.rate: "},
		{"name = x", "", "f.toml:1: name: expected value"},
		{"\nname = '\xe9'", "", "f.toml:2: is not UTF-8 text"},
		{"share = 0.1", "share=7", "f.toml, as changed by share: share: is 7"},
		{"share = 0.1", "share.x=7", "share.x: share is not a table"},
		{"", "share", "share: is not KEY=VALUE"},
	} {
		_, err := decode(c.text, strings.Fields(c.set)...)
		if _, ok := errors.AsType[*setting.Error](err); !ok || !strings.HasPrefix(err.Error(), c.want) {
			t.Errorf("%q: got %v; want %s", c.text, err, c.want)
		}
	}
}

func TestSetKeepsTheRestOfATable(t *testing.T) {
	got, err := decode(whole, "link.a.aqm.min=5", "name=two words")
	if diff := cmp.Diff(link{10 * units.Mbit, Table{"scheme": "red", "min": int64(5)}}, got.Links["a"]); err != nil || diff != "" || got.Name != "two words" {
		t.Errorf("%q, %v\n%s", got.Name, err, diff)
	}
}

func TestAnotherSchemeInheritsNoKeys(t *testing.T) {
	base, _ := Parse("base", []byte("link.a = {rate = '8bit', aqm = {scheme = 'red', min = 1}}\nlink.b.aqm = {scheme = 'red', min = 1}"))
	doc, _ := Parse("own", []byte("link.a.aqm = {scheme = 'pi'}\nlink.b.aqm.max = 2"))
	doc.Inherit(base)
	var got settings
	err := doc.Decode(&got)
	want := map[string]link{"a": {8, Table{"scheme": "pi"}}, "b": {0, Table{"scheme": "red", "min": int64(1), "max": int64(2)}}}
	if diff := cmp.Diff(want, got.Links); err != nil || diff != "" {
		t.Errorf("%v\n%s", err, diff)
	}
}

func TestReadLimited(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	if err := os.WriteFile(path, []byte("12345"), 0o600); err != nil {
		t.Fatal(err)
	}
	if data, err := ReadLimited(path, 5); string(data) != "12345" || err != nil {
		t.Errorf("at the limit: %q, %v", data, err)
	}
	for name, want := range map[string]string{path: "larger than the limit", path + "x": "cannot be read", filepath.Dir(path): "cannot be read"} {
		if _, err := ReadLimited(name, 4); err == nil || !strings.HasPrefix(err.Error(), name+": ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v; want %s", name, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(whole, "link.a.rate=1Gbit")
	f.Fuzz(func(t *testing.T, text, assignment string) {
		doc, err := Parse("f.toml", []byte(text))
		if err == nil {
			err = doc.Set(assignment)
		}
		if err == nil {
			err = doc.Decode(&settings{})
		}
		if _, ok := errors.AsType[*setting.Error](err); err != nil && !ok {
			t.Errorf("%v is not reported as bad input", err)
		}
	})
}
