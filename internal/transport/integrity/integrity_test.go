package integrity

import (
	"bytes"
	"crypto/hmac"
	"crypto/md5"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

const secret = "correct horse"

var (
	start     = time.Unix(1e9, 0)
	neighbour = netip.MustParseAddr("198.18.0.1")
	load      = &rsvp.Message{Type: rsvp.Load, Objects: []rsvp.Object{rsvp.Hop{Addr: neighbour}}}
)

type node struct {
	*Keyring
	t testing.TB
}

func newNode(t testing.TB, keys string) node {
	t.Helper()
	file, err := Parse("keys.toml", []byte(keys))
	if err != nil {
		t.Fatal(err)
	}
	return node{NewKeyring(file, rand.New(rand.NewPCG(1, 1))), t}
}

func oneKey(algorithm Algorithm) string {
	return fmt.Sprintf("key.a = {id = 7, algorithm = %q, secret = %q}", algorithm, secret)
}

func (n node) sign(after time.Duration, m *rsvp.Message) []byte {
	raw, err := n.Append(nil, start.Add(after), "eth0", m)
	if err != nil {
		n.t.Fatal(err)
	}
	return raw
}

func (n node) want(raw []byte, want error) *rsvp.Message {
	n.t.Helper()
	m, _ := rsvp.Parse(raw)
	answer, err := n.Check(start, "eth0", neighbour, raw, m)
	if !errors.Is(err, want) {
		n.t.Errorf("%v: got %v, want %v", m.Type, err, want)
	}
	return answer
}

// meet has b learn a's sequence number, and returns the response.
func meet(a, b node) []byte {
	challenge := b.want(a.sign(0, load), ErrHandshake)
	response := a.sign(0, a.want(b.sign(0, challenge), ErrHandshake))
	b.want(response, ErrHandshake)
	return response
}

func TestTheDigestIsThatOfTheRFC(t *testing.T) {
	raw := newNode(t, oneKey(MD5)).sign(0, load)
	if _, err := rsvp.Parse(raw); err != nil {
		t.Error(err)
	}
	blank := bytes.Clone(raw)
	clear(blank[2:4])
	clear(blank[28:44])
	mac := hmac.New(md5.New, []byte(secret))
	mac.Write(blank)
	if want := "00240401" + "8000" + "000000000007" + "0de0b6b3a7640000" + fmt.Sprintf("%x", mac.Sum(nil)); fmt.Sprintf("%x", raw[8:44]) != want {
		t.Errorf("got  %x\nwant %s", raw[8:44], want)
	}
}

func TestReplay(t *testing.T) {
	for _, algorithm := range []Algorithm{MD5, SHA256} {
		a, b := newNode(t, oneKey(algorithm)), newNode(t, oneKey(algorithm))
		recorded := a.sign(0, load)
		response := meet(a, b)
		b.want(recorded, ErrReplayed)

		early, tooEarly := a.sign(0, load), a.sign(0, load)
		late := a.sign(0, load)
		b.want(late, nil)
		b.want(early, nil) // only reordered
		b.want(response, ErrHandshake)
		b.want(early, ErrReplayed)
		for range reorderWindow {
			b.want(a.sign(0, load), nil)
		}
		b.want(tooEarly, ErrReplayed)

		b.want(newNode(t, oneKey(algorithm)).sign(time.Second, load), nil) // a has restarted
		newNode(t, oneKey(algorithm)).want(late, ErrHandshake)             // b has
	}
}

func TestForgery(t *testing.T) {
	a, b := newNode(t, oneKey(SHA256)), newNode(t, oneKey(SHA256))
	meet(a, b)
	plain, _ := load.MarshalBinary()
	b.want(plain, ErrUnsigned)
	for _, keys := range []string{oneKey(MD5), strings.Replace(oneKey(SHA256), "7", "8", 1), strings.Replace(oneKey(SHA256), "horse", "house", 1)} {
		b.want(newNode(t, keys).sign(time.Second, load), ErrWrongKey)
	}
	changed := a.sign(0, load)
	changed[len(changed)-1]++
	b.want(changed, ErrWrongKey)
}

func TestKeysByInterfaceAndTheirChange(t *testing.T) {
	plain, _ := load.MarshalBinary()
	elsewhere := newNode(t, `key.a = {secret = "12345678", interfaces = ["eth1"]}`)
	elsewhere.want(plain, nil)
	if !bytes.Equal(elsewhere.sign(0, load), plain) {
		t.Error("signed with another interface's key")
	}
	const next = "\nkey.A = {id = 8, secret = \"87654321\", accept_only = %v}"
	a, b := newNode(t, oneKey(MD5)+fmt.Sprintf(next, false)), newNode(t, oneKey(MD5)+fmt.Sprintf(next, true))
	meet(a, b)
	b.want(a.sign(0, load), nil)
	newNode(t, oneKey(MD5)).want(b.sign(0, load), ErrHandshake)
}

func TestSecretsAreNeverShown(t *testing.T) {
	const word = "hunterhunter"
	for _, text := range []string{
		"[key.a]\nsecret = " + word, "[key.a]\nsecret = \"" + word, "[key.a]\nid = \"" + word + "\"", "key.a = \"" + word + "\"", "key = \"" + word + "\"",
		"[key.a]\nsecret = \"hunter\"",
	} {
		if _, err := Parse("keys.toml", []byte(text)); err == nil || strings.Contains(err.Error(), "hunter") || !strings.Contains(err.Error(), "keys.toml") {
			t.Errorf("%q gives %v", text, err)
		}
	}
	file, _ := Parse("keys.toml", []byte(oneKey(MD5)))
	if shown := fmt.Sprintf("%v %#v", *file.Keys["a"], file.Keys["a"]); strings.Contains(shown, "horse") {
		t.Error(shown)
	}
	path := filepath.Join(t.TempDir(), "keys.toml")
	if err := errors.Join(os.WriteFile(path, []byte(oneKey(MD5)), 0o600), os.Chmod(path, 0o644)); err != nil {
		t.Fatal(err)
	}
	if _, err := ReadFile(path); err == nil || !strings.Contains(err.Error(), "chmod") {
		t.Errorf("a file that all can read gives %v", err)
	}
}

// Nothing but what was signed may be accepted.
func FuzzCheck(f *testing.F) {
	a := newNode(f, oneKey(MD5))
	meet(a, newNode(f, oneKey(MD5)))
	genuine := a.sign(0, load)
	f.Add(genuine)
	f.Fuzz(func(t *testing.T, raw []byte) {
		m, _ := rsvp.Parse(raw)
		if m == nil {
			return
		}
		b := newNode(t, oneKey(MD5))
		meet(newNode(t, oneKey(MD5)), b)
		if _, err := b.Check(start, "eth0", neighbour, raw, m); err == nil && !bytes.HasPrefix(raw[4:], genuine[4:]) {
			t.Errorf("accepted %x", raw)
		}
	})
}
