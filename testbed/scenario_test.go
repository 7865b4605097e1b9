package testbed

import (
	"bytes"
	"testing"

	"github.com/loadgate/loadgate/testbed/scenarios"
)

func TestEveryBuiltInVariantLoads(t *testing.T) {
	for _, name := range scenarios.Names() {
		s, err := Load(name)
		if err != nil {
			t.Fatal(err)
		}
		if warnings := s.Warnings(); len(warnings) > 0 {
			t.Errorf("%s: %q", name, warnings)
		}
		for _, variant := range s.Variants() {
			if chosen, err := s.With("variant=" + variant); err != nil || len(chosen.Variants()) > 0 {
				t.Errorf("%s, %s: %v", name, variant, err)
			}
		}
	}
}

// The resolved file is what the nodes run and what the result keeps, so it must
// read back as the same scenario.
func FuzzResolve(f *testing.F) {
	for _, name := range scenarios.Names() {
		text, _ := scenarios.Text(name)
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		if bytes.Contains(text, []byte("trace")) || bytes.Contains(text, []byte("base")) && bytes.ContainsAny(text, `/\`) {
			return // it would read files
		}
		s, err := Parse("s", text)
		if err != nil {
			return
		}
		s.Warnings()
		first, _ := s.MarshalText()
		s, err = Parse("resolved", first)
		if err != nil {
			t.Fatalf("%v in\n%s", err, first)
		}
		if second, _ := s.MarshalText(); !bytes.Equal(first, second) {
			t.Errorf("%s\nbecame\n%s", first, second)
		}
	})
}
