package main

import (
	"os"
	"testing"

	"golang.org/x/tools/go/packages"
)

// Checking the types from source takes a tenth of the time of a cross-build.
func TestItCompilesForOtherSystems(t *testing.T) {
	for _, system := range []string{"darwin", "windows"} {
		loaded, err := packages.Load(&packages.Config{
			Mode: packages.LoadAllSyntax, Env: append(os.Environ(), "GOOS="+system, "CGO_ENABLED=0"),
		}, "github.com/loadgate/loadgate/...")
		if err != nil || len(loaded) == 0 {
			t.Fatalf("%s: %d packages, %v", system, len(loaded), err)
		}
		packages.Visit(loaded, nil, func(p *packages.Package) {
			for _, problem := range p.Errors {
				t.Errorf("%s: %v", system, problem)
			}
		})
	}
}
