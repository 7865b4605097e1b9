// Package version says which loadgate this is.
package version

import "runtime/debug"

// release is set by the linker in a packaged build.
var release string

// String returns the release, or else what the Go tool recorded.
func String() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, module := range append(info.Deps, &info.Main) {
			if module.Path == "github.com/loadgate/loadgate" && module.Version != "" && module.Version != "(devel)" {
				return module.Version
			}
		}
	}
	return "devel"
}
