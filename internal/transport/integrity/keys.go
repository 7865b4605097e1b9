// Package integrity authenticates RSVP messages hop by hop (RFC 2747 and 3097).
package integrity

import (
	"cmp"
	"crypto/md5"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"maps"
	"os"
	"runtime"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
)

// Algorithm names a keyed hash.
type Algorithm string

// The algorithms. RFC 2747 requires only the first.
const (
	MD5    Algorithm = "hmac-md5"
	SHA256 Algorithm = "hmac-sha-256"
)

var hashes = map[Algorithm]func() hash.Hash{MD5: md5.New, SHA256: sha256.New}

// Secret is a key's text. It cannot be printed.
type Secret struct{ bytes func() []byte }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Secret) UnmarshalText(text []byte) error {
	text = slices.Clone(text)
	s.bytes = func() []byte { return text }
	return nil
}

// Key is a table of the file of keys.
type Key struct {
	ID        int64     `toml:"id"`
	Algorithm Algorithm `toml:"algorithm"`
	Secret    Secret    `toml:"secret"`
	// Interfaces are those that it is for; with none, all.
	Interfaces []string `toml:"interfaces"`
	// AcceptOnly keeps it from being used for sending, while keys are changed.
	AcceptOnly bool `toml:"accept_only"`
}

// clashes reports whether an interface would have both keys under one id.
func (k *Key) clashes(other *Key) bool {
	shared := slices.ContainsFunc(k.Interfaces, func(name string) bool { return slices.Contains(other.Interfaces, name) })
	return k.ID == other.ID && (shared || len(k.Interfaces) == 0 || len(other.Interfaces) == 0)
}

// File is the file of keys.
type File struct {
	Keys map[string]*Key `toml:"key"`
}

const shortestSecret = 8

// Validate implements tomlfile.Validator.
func (f *File) Validate() error {
	err := setting.Require(len(f.Keys) > 0, "key", "is missing; add a table such as [key.core] with id and secret")
	var earlier []*Key
	for _, name := range slices.Sorted(maps.Keys(f.Keys)) {
		k := f.Keys[name]
		k.Algorithm = cmp.Or(k.Algorithm, SHA256)
		err = cmp.Or(err, setting.Within("key."+name, cmp.Or(
			setting.Between("id", k.ID, 0, 1<<48-1),
			setting.Require(!slices.ContainsFunc(earlier, k.clashes), "id", "is that of another key too; give each its own, or other interfaces"),
			setting.OneOf("algorithm", k.Algorithm, MD5, SHA256),
			setting.Require(k.Secret.bytes != nil && len(k.Secret.bytes()) >= shortestSecret, "secret", "must be text of at least %d bytes", shortestSecret),
		)))
		earlier = append(earlier, k)
	}
	return err
}

// ReadFile reads a file of keys, which only its owner may be able to read.
func ReadFile(path string) (*File, error) {
	text, err := tomlfile.ReadLimited(path, tomlfile.MaxSize)
	if err != nil {
		return nil, err
	}
	if info, err := os.Stat(path); err == nil && info.Mode().Perm()&0o007 != 0 && runtime.GOOS != "windows" {
		return nil, &setting.Error{File: path, Problem: fmt.Sprintf("is open to every user; run \"chmod o= %s\"", path)}
	}
	return Parse(path, text)
}

// Parse reads the text of a file of keys. No error quotes a secret.
func Parse(name string, text []byte) (*File, error) {
	doc, err := tomlfile.Parse(name, text)
	if problem, ok := errors.AsType[*setting.Error](err); ok { // the parser quotes what it stumbles on
		return nil, &setting.Error{File: name, Line: problem.Line, Problem: "is not valid TOML; is each secret in quotes?"}
	}
	file := &File{}
	if err == nil {
		err = doc.Decode(file)
	}
	if problem, ok := errors.AsType[*setting.Error](err); ok && strings.HasPrefix(problem.Problem, "is the text") {
		problem.Problem = "is text" + problem.Problem[strings.LastIndex(problem.Problem, `"; `)+1:]
	}
	return file, err
}
